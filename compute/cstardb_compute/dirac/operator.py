"""The O(a)-improved Wilson-Dirac operator of openQ*D, in mass normalisation.

    Dψ(x) = (4 + m + clover(x)) ψ(x) − ½ Σ_μ [(1 − γμ) W(x,μ) ψ(x+μ) + (1 + γμ) W(x−μ,μ)† ψ(x−μ)]

with W = U·exp(i·qhat·A) and antiperiodic time. Under C* it acts on quark and antiquark together.
The mass is an argument, so a scan in the mass rebuilds nothing.

With open boundaries, quarks vanish on the first and last time slice, and cF − 1 is added on the slices next to them.
The kernels still pass over those sites. Their links and clover terms are zero, so a field that is zero there stays so.
"""

import copy
from typing import NamedTuple

from msgspec import UNSET

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac import coefficients, kernels
from cstardb_compute.dirac.conversion import Conversion
from cstardb_compute.dirac.halo import SpinorHalo
from cstardb_compute.dirac.layout import EVEN, ODD, Layout
from cstardb_compute.dirac.space import Operator, OperatorUpdate, Space, require_size
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.schema.physics import MEASURABLE, DiracParameters
from cstardb_compute.simd.host import Precision

# Below this, the calls cost more than the arithmetic.
_LEAST_VOLUME_FOR_SINGLE = 4**4


class Terms(NamedTuple):
    """out ← keep·out + (upper or lower)·(D + i·twist·γ5)·x, with one factor for each chirality."""

    mass: float
    twist: float = 0.0
    upper: float = 1.0
    lower: float = 1.0
    keep: float | None = None
    """With None, `out` is not read and its norm is not taken."""


class Dirac:
    def __init__(
        self, field: GaugeField, parameters: DiracParameters, precision: Precision = "float64"
    ) -> None:
        if (boundary := field.lattice.time_boundary) not in MEASURABLE:
            raise ComputeError(f"the Dirac operator needs periodic or open time boundaries, not {boundary}")
        if boundary == "open" and (parameters.cF is UNSET or not field.lattice.quark_times):
            raise ComputeError("with open boundaries, the Dirac operator needs cF and at least 4 time slices")
        if field.lattice.cstar and any(parameters.theta):
            raise ComputeError("quark phases theta do not exist with C* boundaries")
        self.parameters = parameters
        self._arrange(Layout(field.part, precision))
        self.load(field)

    def _arrange(self, layout: Layout) -> None:
        self.layout, self.space = layout, Space(layout)
        self.halo = SpinorHalo(self.layout)
        self._kernel = kernels.local_plus_hop.compiled(self.layout.simd)

    def load(self, field: GaugeField) -> None:
        """Move to another field on the same lattice. An `EvenOdd` made before is no longer valid."""
        self.links, self.clover = coefficients.build(self.layout, field, self.parameters)
        self._single: Single | None = None

    @property
    def gains_from_single(self) -> bool:
        """By the whole lattice, so that the split does not change how results are rounded."""
        return (
            self.layout.simd.precision == "float64" and self.layout.lattice.volume >= _LEAST_VOLUME_FOR_SINGLE
        )

    @property
    def single(self) -> "Single":
        if self._single is None:
            dirac = copy.copy(self)
            dirac._arrange(Layout(self.layout.part, "float32"))
            there, back = Conversion(self.layout, dirac.layout), Conversion(dirac.layout, self.layout)
            dirac.links, dirac.clover = there.table(self.links), there.table(self.clover)
            self._single = Single(dirac, there, back)
        return self._single

    def apply(self, out: RealArray, x: RealArray, mass: float, gamma5: bool = False) -> None:
        """out = D·x, or Q·x = γ5·D·x."""
        self._all_rows(out, x, Terms(mass, lower=-1.0 if gamma5 else 1.0))

    def apply_to_parity(
        self, parity: int, out: RealArray, same: RealArray, other: RealArray, mass: float, gamma5: bool
    ) -> None:
        """The rows of D or Q on one parity. The arrays may each hold several half fields in a row."""
        self.rows(parity, out, same, other, Terms(mass, lower=-1.0 if gamma5 else 1.0))

    def q_update(self, mass: float) -> OperatorUpdate:
        def update(out: RealArray, keep: float, factor: float, x: RealArray) -> float:
            return self.space.team.sum(self._all_rows(out, x, Terms(mass, 0.0, factor, -factor, keep)))

        return update

    def _all_rows(self, out: RealArray, x: RealArray, terms: Terms) -> float:
        (out_even, out_odd), (even, odd) = self.layout.halves(out), self.layout.halves(x)
        return self.rows(EVEN, out_even, even, odd, terms) + self.rows(ODD, out_odd, odd, even, terms)

    def rows(self, parity: int, out: RealArray, same: RealArray, other: RealArray, terms: Terms) -> float:
        """Gives this rank's share of the new ‖out‖², if `terms` has a `keep`."""
        mass, twist, upper, lower, keep = terms
        numbers = (*map(float, (4 + mass, twist, upper, lower)), int(keep is not None), float(keep or 0))
        fields = out.size // self.layout.half_size
        require_size(fields * self.layout.half_size, out, same, other)
        tables = (self.clover[parity], self.links[parity])
        return self.halo.hop(self._kernel, parity, other, out, same, *tables, *numbers, self.layout.copies)

    def q(self, mass: float) -> Operator:
        return lambda out, x: self.apply(out, x, mass, gamma5=True)

    def hermitian_part(self, mass: float) -> Operator:
        """(D + D†)/2."""
        flipped = self.space.zeros()

        def apply(out: RealArray, x: RealArray) -> None:
            self.apply(out, x, mass)
            self.space.gamma5(x, out=flipped)
            self._all_rows(out, flipped, Terms(mass, 0.0, 0.5, -0.5, keep=0.5))  # D† = Q·γ5.

        return apply


class Single(NamedTuple):
    """An operator rounded to single precision, and the conversions of its fields."""

    dirac: Dirac
    there: Conversion
    back: Conversion


def negated(space: Space, operator: Operator) -> Operator:
    def apply(out: RealArray, x: RealArray) -> None:
        operator(out, x)
        space.update(out, -1)

    return apply


def squared(space: Space, operator: Operator, shift: float = 0.0) -> Operator:
    """operator² + shift."""
    between = space.zeros()

    def apply(out: RealArray, x: RealArray) -> None:
        operator(between, x)
        operator(out, between)
        if shift:
            space.update(out, 1, (shift, x))

    return apply
