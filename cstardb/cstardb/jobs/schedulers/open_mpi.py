"""Open MPI binds the ranks of every job to the first cores, however many other jobs are there already."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

# For Open MPI 5, and for 4 and older. Any other MPI ignores them.
_UNBOUND = {"PRTE_MCA_hwloc_default_binding_policy": "none", "OMPI_MCA_hwloc_base_binding_policy": "none"}
_BATCH_JOB = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE")
# A policy of ":oversubscribe" alone places nothing.
_PLACES_RANKS = re.compile(
    r"(bind-?to|binding_policy)[\s=]+(?!none)\w|(map-?by|mapping_policy)[\s=]+\w|\bpe=|pe-list"
    r"|cpu[-_](set|list)|rank_?file|(host|machine)file|\s-(H|-?host)\s",
    re.IGNORECASE,
)


def unbinding_variables(launcher: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
    """None in a batch job, which has its cores to itself, and none if someone has said where ranks go."""
    is_chosen = any(_PLACES_RANKS.search(setting) for setting in _settings(launcher, environment))
    return {} if is_chosen or any(map(environment.get, _BATCH_JOB)) else _UNBOUND


def _settings(launcher: Sequence[str], environment: Mapping[str, str]) -> Iterator[str]:
    yield " ".join(["", *launcher[1:], ""])
    yield from (
        f"{name}={value}" for name, value in environment.items() if re.match("(OMPI|PRTE)_MCA_", name)
    )
    home, installed = Path(environment.get("HOME", "/")), Path(launcher[0]).resolve().parent.parent
    for name in ("openmpi", "prte"):
        of_site = (folder / f"{name}-mca-params.conf" for folder in (installed / "etc", Path("/etc", name)))
        for file in (home / f".{name}" / "mca-params.conf", *of_site):
            with suppress(OSError):
                yield re.sub("#.*", "", file.read_text(errors="replace"))
