"""Even-odd preconditioning at one mass: D̂ = D_ee − D_eo·D_oo⁻¹·D_oe on the even sites."""

import math
from collections.abc import Iterator

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.dirac import kernels
from cstardb_compute.dirac.coefficients import chunks, pack_site_matrices, unpack_site_matrices
from cstardb_compute.dirac.layout import EVEN, ODD
from cstardb_compute.dirac.operator import Dirac, squared
from cstardb_compute.dirac.space import Space, require_size
from cstardb_compute.errors import ComputeError, ConvergenceError
from cstardb_compute.solvers.cg import conjugate_gradient

_REFINEMENTS = 8
# The normal equations square the condition number. Rounding limits one solve, but not the refinement.
_BEST_ROUND = 1e-7


class EvenOdd:
    def __init__(self, dirac: Dirac, mass: float) -> None:
        self.dirac, self.mass, self.layout = dirac, mass, dirac.layout
        self.space = Space(self.layout, even_only=True)
        self.minus_inverse = self._invert_odd_sites()
        """−D_oo⁻¹, packed like the clover term."""
        self._odd = self.space.zeros()
        self._kernel = kernels.local_times_hop.compiled(self.layout.simd, copies=self.layout.copies)

    def apply(self, out: RealArray, x: RealArray, gamma5: bool = False) -> None:
        """out = D̂·x or Q̂·x. Several fields in a row share each load of the links."""
        if self._odd.size != x.size:
            self._odd = self.layout.zeros(x.size)
        self.follow_on_odd_sites(self._odd, x)
        self.dirac.apply_to_parity(EVEN, out, x, self._odd, self.mass, gamma5)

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

    def solve(self, source: RealArray, tolerance: float, max_iterations: int) -> RealArray:
        """D⁻¹·source on all sites, with ‖source − D·solution‖ ≤ tolerance·‖source‖."""
        space = self.dirac.space
        solution, residual = space.zeros(), space.copy(source)
        size = source_size = space.norm(source)
        for _ in range(_REFINEMENTS):
            if size <= tolerance * source_size:
                return solution
            # The even-odd source has another norm, so aim a little lower.
            goal = max(0.3 * tolerance * source_size / size, _BEST_ROUND)
            space.update(solution, 1, (1, self._solve_normal_equations(residual, goal, max_iterations)))
            self.dirac.apply(residual, solution, self.mass)
            size = space.update_and_square(residual, -1, (1, source)) ** 0.5
        raise ConvergenceError(
            f"the Dirac equation at mass {self.mass:.6g} did not converge: "
            f"the residual is {size / source_size:.1e}, the tolerance {tolerance:.1e}"
        )

    def _solve_normal_equations(self, source: RealArray, tolerance: float, max_iterations: int) -> RealArray:
        solution = self.dirac.space.zeros()
        (even, odd), (source_even, source_odd) = self.layout.halves(solution), self.layout.halves(source)
        minus_odd_part, reduced = self.space.zeros(), self.space.zeros()
        self._times_minus_inverse(minus_odd_part, source_odd)
        # `even` is still zero, so this is the hop alone: reduced = b_e − D_eo·D_oo⁻¹·b_o.
        self.dirac.apply_to_parity(EVEN, reduced, even, minus_odd_part, self.mass, gamma5=False)
        self.space.update(reduced, 1, (1, source_even))
        # D̂⁻¹ = Q̂·Q̂⁻²·γ5. In this order the solver's residual is that of D̂ itself.
        self.space.gamma5(reduced)
        operator = squared(self.space, self.q_hat)
        self.q_hat(even, conjugate_gradient(self.space, operator, reduced, tolerance, max_iterations))
        self.follow_on_odd_sites(odd, even)
        self.space.update(odd, 1, (-1, minus_odd_part))
        return solution

    def _times_minus_inverse(self, out: RealArray, odd: RealArray) -> None:
        require_size(self.layout.half_size, out, odd)
        local = kernels.local_only.compiled(self.layout.simd, copies=self.layout.copies)
        local(out, odd, self.minus_inverse, self.layout.blocks)

    def follow_on_odd_sites(self, odd: RealArray, even: RealArray) -> None:
        """odd = −D_oo⁻¹·D_oe·even."""
        fields = even.size // self.layout.half_size
        require_size(fields * self.layout.half_size, odd, even)
        self.dirac.halo.hop(self._kernel, ODD, even, odd, self.minus_inverse, self.dirac.links[ODD])

    def _invert_odd_sites(self) -> RealArray:
        minus_inverse = self.layout.zeros(
            self.layout.blocks, kernels.SITE_MATRIX_REALS, self.layout.simd.width
        )
        for chunk, matrices in _odd_site_matrices(self.dirac, self.mass):
            try:
                minus_inverse[chunk] = pack_site_matrices(-np.linalg.inv(matrices))
            except np.linalg.LinAlgError:
                raise ComputeError(f"D_oo is singular at mass {self.mass:.6g}") from None
        return minus_inverse.reshape(-1)


def ln_det_on_odd_sites(dirac: Dirac, mass: float) -> float:
    """ln|det D_oo| on the doubled lattice."""
    own = math.fsum(np.linalg.slogdet(matrices)[1].sum() for _, matrices in _odd_site_matrices(dirac, mass))
    return dirac.layout.copies * dirac.space.team.sum(own)


def ln_det_ratio_on_odd_sites(dirac: Dirac, mass: float, new_mass: float) -> float:
    """ln|det D_oo(new_mass) / det D_oo(mass)| on the doubled lattice, whose halves contribute equally."""
    spectra = (np.linalg.eigvalsh(matrices) for _, matrices in _odd_site_matrices(dirac, mass))
    own = math.fsum(np.log(np.abs(1 + (new_mass - mass) / values)).sum() for values in spectra)
    return dirac.layout.copies * dirac.space.team.sum(own)


def _odd_site_matrices(dirac: Dirac, mass: float) -> Iterator[tuple[slice, ComplexArray]]:
    clover = dirac.clover[ODD].reshape(dirac.layout.blocks, kernels.SITE_MATRIX_REALS, -1)
    for chunk in chunks(dirac.layout.blocks):
        yield chunk, unpack_site_matrices(clover[chunk]) + (4 + mass) * np.eye(6)
