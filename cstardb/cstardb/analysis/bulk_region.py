"""The time slices that are far enough from open or SF boundaries."""

from cstardb.analysis.averages import Averager
from cstardb.errors import CstardbError


def bulk_slices(averager: Averager, chosen: tuple[int, ...] | None) -> range | None:
    """None for periodic time, where all slices are alike. By default, the central half."""
    name, lattice = averager.ensemble.name, averager.ensemble.simulation.lattice
    count = lattice.size[0]
    if chosen and chosen[1] >= count:
        raise CstardbError(f"{name} has the time slices 0-{count - 1}, and no slice {chosen[1]}")
    if lattice.time_boundary == "periodic":
        if chosen:
            averager.findings.warn(f"--slices has no effect on {name}, whose time is periodic")
        return None
    # The far boundary is the last slice if it is open there, and the one after it under SF.
    far = count - (lattice.time_boundary == "open")
    first, last = chosen or (count // 4, far - count // 4)
    return range(first, min(last, count - 1) + 1)
