"""What a sign job is asked, and what it answers."""

from typing import Literal

import msgspec

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import DiracParameters, Quarks, Record

Method = Literal["fast", "paper"]


class Mode(Record, frozen=True):
    """An eigenvalue of Q; under C* it stands for a degenerate pair."""

    value: float
    chirality: float
    """(v, γ5·v), which is also the slope dλ/dm."""
    branch: int = 0
    """Equal for the same eigenvalue at different masses."""


class Point(Record, frozen=True):
    """All that is known of the spectrum of Q at one bare mass.

    One eigenvalue lies within `residual` of each mode, and all others have |λ| ≥ `bound`.
    Step A gives points without modes.
    """

    mass: float
    bound: float
    lambda_min: float
    """The best estimate of min |λ|."""
    modes: tuple[Mode, ...] = ()
    residual: float = 0.0

    @property
    def clearance(self) -> float:
        """A lower bound on min |λ|."""
        return max(0.0, min([self.bound, *(abs(mode.value) - self.residual for mode in self.modes)]))


class Scan(Record, frozen=True):
    method: Method
    safe_mass: float
    """Nothing crosses above this: proved by the fast method, assumed by the paper's."""
    points: tuple[Point, ...]
    crossings: tuple[float, ...]
    """Estimates of the masses at which an eigenvalue passes through zero, ascending."""


class Sign(Record, frozen=True):
    """The sign of one quark. If it is undetermined, so are the crossings, and `reason` says why."""

    kappa: float
    lambda_min: float
    sign: Literal[-1, 1] | None
    crossings: int | None
    reason: str | None = None


class KnownScan(Record, frozen=True):
    id: int
    """The catalogue's."""
    dirac: DiracParameters
    scan: Scan


class SignRequest(Record, frozen=True):
    method: Method
    max_iterations: int
    quarks: tuple[Quarks, ...]
    known: tuple[KnownScan, ...] = ()
    """Earlier fast scans of this field, whose points need not be found again."""

    def part(self, quarks: Quarks) -> str:
        """The name under which the time for these quarks is kept."""
        is_known = any(entry.dirac == quarks.dirac for entry in self.known)
        return "signs from a known scan" if is_known else f"signs by the {self.method} method"


class ScanResult(Record, frozen=True):
    dirac: DiracParameters
    scan: Scan
    signs: tuple[Sign, ...]


class SignOutput(Record, frozen=True):
    scans: tuple[ScanResult, ...]


def peak_bytes(size: Footprint, request: object) -> float:
    """With five eigenvectors in step B. Each further one takes a field, or two by the paper's method."""
    fields = 9 if msgspec.convert(request, SignRequest).method == "fast" else 19
    solving = fields * size.spinor + size.coarse_space + size.cycle + size.multigrid
    return size.gauge_field + size.mixed_dirac + max(size.gauge_halo, solving)
