"""What a job for the spectral range is asked, and what it answers."""

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import Quarks, Record

PART = "spectra"
"""The name under which the time for each κ is kept."""


class SpectrumRequest(Record, frozen=True):
    max_iterations: int
    quarks: tuple[Quarks, ...]


class SpectrumOutput(Record, frozen=True):
    ranges: tuple[tuple[float, float], ...]
    """The ends of the spectrum of |Q̂| for each κ, in the order of the request."""


def peak_bytes(size: Footprint, request: object) -> float:
    dirac = size.mixed_dirac if size.multigrid else size.dirac
    solving = 2 * size.even_odd + 2.5 * size.spinor + size.coarse_space + size.cycle + size.multigrid
    return size.gauge_field + dirac + max(size.gauge_halo, solving)
