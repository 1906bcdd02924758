"""Which splits a lattice allows, and the memory that a job then takes on each rank."""

from collections.abc import Callable

import msgspec

from cstardb_compute.errors import ComputeError
from cstardb_compute.schema import flow, generate, mesons, reweight, sign, spectrum
from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.job import Job
from cstardb_compute.schema.physics import Lattice

_DIRECTIONS = ("T", "L1", "L2", "L3")
_PEAK_BYTES: dict[str, Callable[[Footprint, object], float]] = {
    "generate": generate.peak_bytes,
    "sign": sign.peak_bytes,
    "reweight": reweight.peak_bytes,
    "spectrum": spectrum.peak_bytes,
    "flow": flow.peak_bytes,
    "mesons": mesons.peak_bytes,
}


def check_split(lattice: Lattice, split: tuple[int, int, int, int]) -> None:
    """Each part needs even extents, so that its even and odd sites are those of the lattice."""
    possible = [[n for n in range(1, extent + 1) if extent % (2 * n) == 0] for extent in lattice.size]
    if len(split) == 4 and all(n in choices for n, choices in zip(split, possible, strict=True)):
        return
    allowed = "; ".join(f"{name} by {_either(ns)}" for name, ns in zip(_DIRECTIONS, possible, strict=True))
    raise ComputeError(
        f"the lattice {'×'.join(map(str, lattice.size))} cannot be split {','.join(map(str, split))}: "
        f"each part needs even extents, so divide {allowed}"
    )


def memory_per_rank(job: Job) -> int:
    """An estimate of the peak, in bytes. The schema module of each kind of job counts its own fields."""
    if job.program:
        return (job.program.resources.memory or 0) // (job.program.resources.ranks or 1)
    footprint = Footprint(job.lattice, job.groups, job.split, job.solver)
    peaks = (_PEAK_BYTES[job.kind](footprint, msgspec.to_builtins(task.request)) for task in job.tasks)
    return footprint.program + int(max(peaks, default=0))


def _either(numbers: list[int]) -> str:
    *first, last = map(str, numbers)
    return f"{', '.join(first)} or {last}" if first else last
