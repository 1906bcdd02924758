"""The physical parameters that travel in job files."""

import math
from collections.abc import Iterable
from typing import Literal

import msgspec

TimeBoundary = Literal["periodic", "open", "SF", "open-SF"]
MEASURABLE = ("periodic", "open")
"""The time boundaries that the Dirac operator and the flow implement."""


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Immutable, and strict about keys: an unknown parameter is never ignored."""


class FixedLinks(Record, frozen=True):
    """The angles of the spatial links on an SF boundary."""

    su3: tuple[float, float] = (0.0, 0.0)
    u1: float = 0.0


class Lattice(Record, frozen=True, omit_defaults=True):
    size: tuple[int, int, int, int]
    """Physical T, L1, L2, L3, without the mirror half."""
    cstar: int
    """Directions 1 to `cstar` have C* boundaries."""
    time_boundary: TimeBoundary = "periodic"
    final_links: FixedLinks = FixedLinks()
    """At time T, where SF and open-SF have links that no file holds."""

    @property
    def volume(self) -> int:
        return math.prod(self.size)

    @property
    def copies(self) -> int:
        """Spinors at each physical site: the quark and, under C*, its antiquark."""
        return 2 if self.cstar else 1

    @property
    def quark_times(self) -> range:
        """The time slices on which quarks do not vanish."""
        return range(self.time_boundary != "periodic", self.size[0] - (self.time_boundary == "open"))

    @property
    def bulk_times(self) -> range:
        """The time slices that are far from any boundary: all, or else the central half."""
        if self.time_boundary == "periodic":
            return self.quark_times
        margin = self.size[0] // 4
        return range(margin, min(self.quark_times.stop - margin + 1, self.size[0]))


class Groups(Record, frozen=True):
    su3: bool
    u1: bool

    def __str__(self) -> str:
        return "×".join(name for name, present in (("SU(3)", self.su3), ("U(1)", self.u1)) if present)


class Su3Action(Record, frozen=True):
    beta: float
    c0: float = 1.0


class U1Action(Record, frozen=True):
    alpha: float
    invqel: float
    c0: float = 1.0

    @property
    def beta(self) -> float:
        return self.invqel**2 / (4 * math.pi * self.alpha)


class DiracParameters(Record, frozen=True):
    """All that D depends on apart from the gauge field and the mass."""

    qhat: int = 0
    csw_su3: float = 0.0
    csw_u1: float = 0.0
    theta: tuple[float, float, float] = (0.0, 0.0, 0.0)
    cF: float | msgspec.UnsetType = msgspec.UNSET
    """Unset for periodic time, or if it is not known. It is then left out of the JSON, which keys the noise."""


class Quarks(Record, frozen=True):
    """Quarks that differ only in their mass."""

    dirac: DiracParameters
    kappas: tuple[float, ...]


def by_operator(quarks: Iterable[Quarks]) -> list[Quarks]:
    """Those with equal parameters joined, in the order of their first mention."""
    kappas: dict[DiracParameters, tuple[float, ...]] = {}
    for entry in quarks:
        kappas[entry.dirac] = (*kappas.get(entry.dirac, ()), *entry.kappas)
    return [Quarks(*pair) for pair in kappas.items()]


class RationalFunction(Record, frozen=True):
    """R(y) = amplitude · Π (y + ν²)/(y + μ²) ≈ y^power, for y = Q̂² and |Q̂| within `range`."""

    power: tuple[int, int]
    """Numerator and denominator."""
    range: tuple[float, float]
    amplitude: float
    nu: tuple[float, ...]
    mu: tuple[float, ...]
    delta: float
    """The largest relative error within the range."""

    @property
    def exponent(self) -> float:
        return self.power[0] / self.power[1]

    @property
    def shifts(self) -> list[tuple[float, float]]:
        """(ν, μ) of each pole."""
        return list(zip(self.nu, self.mu, strict=True))


def bare_mass(kappa: float) -> float:
    return 0.5 / kappa - 4.0
