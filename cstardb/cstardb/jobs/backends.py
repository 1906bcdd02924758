"""The schedulers, by the names that `--on` takes."""

import os

from cstardb.errors import CstardbError
from cstardb.jobs.carried import Carried
from cstardb.jobs.local import Local
from cstardb.jobs.scheduler import Scheduler
from cstardb.jobs.site import SITE_VARIABLE, read_site
from cstardb.jobs.slurm import Slurm

_SCHEDULERS: dict[str, type[Scheduler]] = {"local": Local, "slurm": Slurm, "folder": Carried}


def scheduler_named(name: str) -> type[Scheduler]:
    if name not in _SCHEDULERS:
        raise CstardbError(f"a job runs on {' or '.join(_SCHEDULERS)}, not on {name!r}")
    return _SCHEDULERS[name]


def for_submission(name: str, site: str | os.PathLike[str] | None) -> Scheduler:
    """CSTARDB_SITE describes the cluster at hand, so it does not apply to a folder for another."""
    kind = scheduler_named(name)
    if kind is Local and site:
        raise CstardbError("a site profile is for a cluster: add --on slurm or --on folder")
    file = site or (os.environ.get(SITE_VARIABLE) if kind is Slurm else None)
    return kind(read_site(file) if file else None)
