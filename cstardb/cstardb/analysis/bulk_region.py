"""The time slices that are far enough from open or SF boundaries."""

from cstardb.analysis.averages import Averager
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble


def bulk_slices(averager: Averager, chosen: tuple[int, ...] | None) -> range | None:
    """None for periodic time, where all slices are alike. By default, the central half."""
    name, lattice = averager.ensemble.name, averager.ensemble.simulation.lattice
    check_slices(averager.ensemble, chosen)
    if lattice.time_boundary == "periodic":
        if chosen:
            averager.findings.warn(f"--slices has no effect on {name}, whose time is periodic")
        return None
    return range(chosen[0], chosen[1] + 1) if chosen else lattice.bulk_times


def check_slices(ensemble: Ensemble, chosen: tuple[int, ...] | None) -> None:
    if chosen and chosen[1] >= (count := ensemble.simulation.size_0):
        raise CstardbError(f"{ensemble.name} has the time slices 0-{count - 1}, and no slice {chosen[1]}")
