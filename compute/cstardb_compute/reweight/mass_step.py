"""One pole of the rational approximation, taken from the mass m to m′.

    det[(Q̂² + ν²)(Q̂′² + μ²) / ((Q̂² + μ²)(Q̂′² + ν²))] = 1/det(M†M)
    M = (Q̂ + iμ)(Q̂′ + iμ)⁻¹ (Q̂′ + iν)(Q̂ + iν)⁻¹

With δ = Q̂′ − Q̂, a = (Q̂ + iν)⁻¹ and b = (Q̂′ + iμ)⁻¹, that is M − 1 = δ·(a − b − b·δ·a). δ is known in closed
form, so the exponent never comes from the difference of two large norms.
"""

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd

TOLERANCE = 1e-9


class MassStep:
    def __init__(self, before: EvenOdd, after: EvenOdd, max_iterations: int) -> None:
        self._before, self._after, self._space = before, after, before.space
        self._max_iterations = max_iterations

    def exponent(self, eta: RealArray, nu: float, mu: float) -> float:
        """η†(M†M − 1)η."""
        space, change = self._space, self._space.zeros()
        inner = self._solve(self._before, nu, eta)
        self._before.q_hat_change(change, inner, self._after)
        space.update(change, 1, (1, eta))
        space.update(inner, 1, (-1, self._solve(self._after, mu, change)))
        self._before.q_hat_change(change, inner, self._after)
        return 2 * space.dot(eta, change) + space.dot(change, change)

    def _solve(self, operator: EvenOdd, shift: float, source: RealArray) -> RealArray:
        """(Q̂ + i·shift)⁻¹ = (Q̂ − i·shift)(Q̂² + shift²)⁻¹."""
        x = operator.solve_squared(source, shift**2, TOLERANCE, self._max_iterations)
        solution = self._space.zeros()
        operator.q_hat(solution, x)
        self._space.pair_update(solution, -1j * shift, 0j, x)
        return solution
