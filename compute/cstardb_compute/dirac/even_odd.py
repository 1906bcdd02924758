"""Even-odd preconditioning at one mass: D̂ = D_ee − D_eo·D_oo⁻¹·D_oe on the even sites."""

import math
from functools import cached_property, partial

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac import kernels
from cstardb_compute.dirac.layout import EVEN, ODD
from cstardb_compute.dirac.odd_sites import minus_inverse_on_odd_sites
from cstardb_compute.dirac.operator import Dirac, Terms, squared
from cstardb_compute.dirac.space import Inverse, ShiftedUpdate, Space, require_size
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.solvers.cg import conjugate_gradient
from cstardb_compute.solvers.mixed import Rough, mixed_conjugate_gradient

_REFINEMENTS = 8
# The normal equations square the condition number. Rounding limits one solve, but not the refinement.
_BEST_ROUND = 1e-7


class EvenOdd:
    def __init__(self, dirac: Dirac, mass: float, minus_inverse: RealArray | None = None) -> None:
        self.dirac, self.mass, self.layout = dirac, mass, dirac.layout
        self.space = Space(self.layout, even_only=True)
        self.minus_inverse = (
            minus_inverse_on_odd_sites(dirac, mass) if minus_inverse is None else minus_inverse
        )
        """−D_oo⁻¹, packed like the clover term."""
        self._odd = self.space.zeros()
        self._kernel = kernels.local_times_hop.compiled(self.layout.simd)

    def apply(self, out: RealArray, x: RealArray, gamma5: bool = False) -> None:
        """out = D̂·x or Q̂·x. Several fields in a row share each load of the links."""
        if self._odd.size != x.size:
            self._odd = self.layout.zeros(x.size)
        self.follow_on_odd_sites(self._odd, x)
        self.dirac.apply_to_parity(EVEN, out, x, self._odd, self.mass, gamma5)

    def twisted(self, twist: float) -> ShiftedUpdate:
        """D̂ + i·twist·γ5, which is γ5·(Q̂ + i·twist)."""

        def update(
            out: RealArray, x: RealArray, keep: float | None = None, factor: float = 1.0, shift: float = 0.0
        ) -> None:
            self.follow_on_odd_sites(odd := self._odd[: x.size], x)
            self.dirac.rows(EVEN, out, x, odd, Terms(self.mass + shift, twist, factor, factor, keep))

        return update

    def q_hat_update(self, out: RealArray, keep: float, factor: float, x: RealArray) -> float:
        """Q̂ as an `OperatorUpdate`."""
        self.follow_on_odd_sites(odd := self._odd[: x.size], x)
        return self.space.team.sum(
            self.dirac.rows(EVEN, out, x, odd, Terms(self.mass, 0, factor, -factor, keep))
        )

    def q_hat(self, out: RealArray, x: RealArray) -> None:
        self.apply(out, x, gamma5=True)

    def q_hat_change(self, out: RealArray, x: RealArray, other: "EvenOdd") -> None:
        """out = (Q̂′ − Q̂)·x = (m′ − m)·γ5·(1 + D_eo·D′_oo⁻¹·D_oo⁻¹·D_oe)·x, for Q̂′ at the other's mass."""
        once, twice, nothing = (self.space.zeros() for _ in range(3))
        self.follow_on_odd_sites(once, x)
        other._times_minus_inverse(twice, once)
        self.dirac.apply_to_parity(EVEN, out, nothing, twice, self.mass, gamma5=False)
        self.space.update(out, other.mass - self.mass, (other.mass - self.mass, x))
        self.space.gamma5(out)

    def on_all_sites(self, on_even_sites: Inverse) -> Inverse:
        """From D̂⁻¹ to D⁻¹."""
        return partial(self._refined, on_even_sites)

    def _refined(self, on_even_sites: Inverse, source: RealArray, tolerance: float) -> RealArray:
        space = self.dirac.space
        solution, residual = space.zeros(), space.copy(source)
        size = source_size = space.norm(source)
        for _ in range(_REFINEMENTS):
            if size <= tolerance * source_size:
                return solution
            space.update(solution, 1, (1, self._reduced(residual, tolerance * source_size, on_even_sites)))
            self.dirac.apply(residual, solution, self.mass)
            size = space.update_and_square(residual, -1, (1, source)) ** 0.5
        raise ConvergenceError(
            f"the Dirac equation at mass {self.mass:.6g} did not converge: "
            f"the residual is {size / source_size:.1e}, the tolerance {tolerance:.1e}"
        )

    def conjugate_gradient(self, twist: float, max_iterations: int, pace: float = math.inf) -> Inverse:
        """(D̂ + i·twist·γ5)⁻¹ = (Q̂ − i·twist)(Q̂² + twist²)⁻¹·γ5. In this order both have the same residual."""

        def inverse(source: RealArray, tolerance: float) -> RealArray:
            solution = self.space.zeros()
            self.space.gamma5(source, out=solution)
            x = self.solve_squared(solution, twist**2, tolerance, max_iterations, pace)
            self.q_hat(solution, x)
            if twist:
                self.space.pair_update(solution, -1j * twist, 0j, x)
            return solution

        return inverse

    def solve_squared(
        self, source: RealArray, shift: float, tolerance: float, max_iterations: int, pace: float = math.inf
    ) -> RealArray:
        """(Q̂² + shift)⁻¹·source, in mixed precision where that pays. The tolerance holds in double precision."""
        operator = squared(self.space, self.q_hat, shift)
        if not self.dirac.gains_from_single:
            return conjugate_gradient(self.space, operator, source, tolerance, max_iterations)
        single, (_, there, back) = self.single, self.dirac.single
        rough = Rough(single.space, squared(single.space, single.q_hat, shift), there.update, back.update)
        return mixed_conjugate_gradient(self.space, operator, rough, source, tolerance, max_iterations, pace)

    @cached_property
    def single(self) -> "EvenOdd":
        """The same operator, rounded to single precision."""
        dirac, there, _ = self.dirac.single
        return EvenOdd(dirac, self.mass, there.table(self.minus_inverse, (ODD,)))

    def _reduced(self, source: RealArray, goal: float, on_even_sites: Inverse) -> RealArray:
        """The odd rows hold exactly, so the residual is that of the even sites. It aims at the norm `goal`."""
        solution = self.dirac.space.zeros()
        (even, odd), (source_even, source_odd) = self.layout.halves(solution), self.layout.halves(source)
        minus_odd_part, reduced = self.space.zeros(), self.space.zeros()
        self._times_minus_inverse(minus_odd_part, source_odd)
        # `even` is still zero, so this is the hop alone: reduced = b_e − D_eo·D_oo⁻¹·b_o.
        self.dirac.apply_to_parity(EVEN, reduced, even, minus_odd_part, self.mass, gamma5=False)
        if size := self.space.update_and_square(reduced, 1, (1, source_even)) ** 0.5:
            even[:] = on_even_sites(reduced, max(0.9 * goal / size, _BEST_ROUND))
        self.follow_on_odd_sites(odd, even)
        self.space.update(odd, 1, (-1, minus_odd_part))
        return solution

    def _times_minus_inverse(self, out: RealArray, odd: RealArray) -> None:
        require_size(self.layout.half_size, out, odd)
        local = kernels.local_only.compiled(self.layout.simd)
        local(out, odd, self.minus_inverse, self.layout.blocks, self.layout.copies)

    def follow_on_odd_sites(self, odd: RealArray, even: RealArray) -> None:
        """odd = −D_oo⁻¹·D_oe·even."""
        fields = even.size // self.layout.half_size
        require_size(fields * self.layout.half_size, odd, even)
        tables = (self.minus_inverse, self.dirac.links[ODD])
        self.dirac.halo.hop(self._kernel, ODD, even, odd, *tables, self.layout.copies)
