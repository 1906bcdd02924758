"""One pole of the rational approximation, taken from the mass m to m′.

    det[(Q̂² + ν²)(Q̂′² + μ²) / ((Q̂² + μ²)(Q̂′² + ν²))] = 1/det(M†M)
    M = (Q̂ + iμ)(Q̂′ + iμ)⁻¹ (Q̂′ + iν)(Q̂ + iν)⁻¹

With δ = Q̂′ − Q̂, a = (Q̂ + iν)⁻¹ and b = (Q̂′ + iμ)⁻¹, that is M − 1 = δ·(a − b − b·δ·a). δ is known in closed
form, so the exponent never comes from the difference of two large norms.
"""

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.space import times_gamma5
from cstardb_compute.multigrid.choice import Solvers

TOLERANCE = 1e-9


class MassStep:
    def __init__(
        self, solvers: Solvers, before: EvenOdd, after: EvenOdd, shifts: tuple[float, float], digits: float
    ) -> None:
        """`shifts` are ν and μ. `digits` are those of `Solvers.inverse`."""
        self._before, self._after, self._space = before, after, before.space
        self._a, self._b = (
            times_gamma5(self._space, solvers.inverse(operator, digits, shift))
            for operator, shift in zip((before, after), shifts, strict=True)
        )

    def exponent(self, eta: RealArray) -> float:
        """η†(M†M − 1)η."""
        space, change = self._space, self._space.zeros()
        inner = self._a(eta, TOLERANCE)
        self._before.q_hat_change(change, inner, self._after)
        space.update(change, 1, (1, eta))
        space.update(inner, 1, (-1, self._b(change, TOLERANCE)))
        self._before.q_hat_change(change, inner, self._after)
        return 2 * space.dot(eta, change) + space.dot(change, change)
