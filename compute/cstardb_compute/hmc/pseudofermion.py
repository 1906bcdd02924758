"""One pseudofermion field φ on the even sites, with the action φ†·R(Q̂²)·φ, which stands for 1/det R.

R = Π (Q̂² + ν²)/(Q̂² + μ²). Its constant factor only rescales φ, and is left out.
"""

import math
from collections.abc import Sequence

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.derivative import Derivative
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import squared
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import RationalFunction
from cstardb_compute.solvers.multishift import solve_shifted

# Solves start from zero, so a loose force costs acceptance, but neither exactness nor reversibility.
ACTION_TOLERANCE = 1e-10
FORCE_TOLERANCE = 1e-7


class Pseudofermion:
    def __init__(
        self, even_odd: EvenOdd, rational: RationalFunction, noise: Noise, max_iterations: int
    ) -> None:
        """Draws φ = Π (Q̂ + iμ)/(Q̂ + iν)·η, whose action is η†η."""
        space, nu, mu = even_odd.space, sorted(rational.nu), sorted(rational.mu)
        self._max_iterations, self._shifts = max_iterations, [x * x for x in mu]
        self._residues = _residues([x * x for x in nu], self._shifts)
        self._field = space.gaussian(noise)
        self.drawn_action = space.update_and_square(self._field, 0.5**0.5)
        # The product is 1 + i·Σ s/(Q̂ + iν) = 1 + Σ s·(iQ̂ + ν)/(Q̂² + ν²).
        solutions, odd_in_q = self._solve(even_odd, [x * x for x in nu], ACTION_TOLERANCE), space.zeros()
        for residue, shift, solution in zip(_residues(mu, nu).tolist(), nu, solutions, strict=True):
            space.update(self._field, 1, (residue * shift, solution))
            space.update(odd_in_q, 1, (residue, solution))
        space.times_i(odd_in_q)
        even_odd.q_hat(solutions[0], odd_in_q)
        space.update(self._field, 1, (1, solutions[0]))

    def action(self, even_odd: EvenOdd) -> float:
        space, solutions = even_odd.space, self._solve(even_odd, self._shifts, ACTION_TOLERANCE)
        poles = (r * space.dot(self._field, x) for r, x in zip(self._residues, solutions, strict=True))
        return space.dot(self._field, self._field) + math.fsum(poles)

    def add_derivative(self, even_odd: EvenOdd, derivative: Derivative) -> None:
        derivative.add_squares(
            even_odd, self._solve(even_odd, self._shifts, FORCE_TOLERANCE), -self._residues
        )

    def _solve(self, even_odd: EvenOdd, shifts: Sequence[float], tolerance: float) -> RealArray:
        operator = squared(even_odd.space, even_odd.q_hat)
        return solve_shifted(even_odd.space, operator, shifts, self._field, tolerance, self._max_iterations)


def _residues(zeros: Sequence[float], poles: Sequence[float]) -> RealArray:
    """The r in Π (y + zero)/(y + pole) = 1 + Σ r/(y + pole)."""
    return np.array(
        [
            math.prod((zeros[k] - pole) / (poles[k] - pole if k != j else 1) for k in range(len(poles)))
            for j, pole in enumerate(poles)
        ]
    )
