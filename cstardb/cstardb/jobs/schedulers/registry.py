"""The schedulers, by the names that `--on` takes."""

import os

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers.base import Scheduler
from cstardb.jobs.schedulers.carried import Carried
from cstardb.jobs.schedulers.local import Local
from cstardb.jobs.schedulers.site import default_site, read_site
from cstardb.jobs.schedulers.slurm import Slurm

_SCHEDULERS: dict[str, type[Scheduler]] = {"local": Local, "slurm": Slurm, "folder": Carried}


def scheduler_named(name: str) -> type[Scheduler]:
    if name not in _SCHEDULERS:
        raise CstardbError(f"a job runs on {' or '.join(_SCHEDULERS)}, not on {name!r}")
    return _SCHEDULERS[name]


def for_submission(name: str, site: str | os.PathLike[str] | None) -> Scheduler:
    """The default profile describes the cluster at hand, so it does not apply to a folder for another."""
    kind = scheduler_named(name)
    if kind is Local and site:
        raise CstardbError("a site profile is for a cluster: add --on slurm or --on folder")
    if site:
        return kind(read_site(site))
    return kind(default_site() if kind is Slurm else None)
