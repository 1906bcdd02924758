"""What a job for the spectral range is asked, and what it answers."""

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import Quarks, Record


class SpectrumRequest(Record, frozen=True):
    max_iterations: int
    quarks: tuple[Quarks, ...]


class SpectrumOutput(Record, frozen=True):
    ranges: tuple[tuple[float, float], ...]
    """The ends of the spectrum of |Q̂| for each κ, in the order of the request."""


def peak_bytes(size: Footprint, request: object) -> float:
    return size.gauge_field + size.dirac + max(size.gauge_halo, 2 * size.even_odd + 2.5 * size.spinor)
