"""Solves (D̂ + i·twist·γ5)·x = b in double precision.

Flexible GMRES with the two-level cycle gives a correction in single precision. Then the residual is computed
afresh in double precision, and the next correction starts from it.
"""

import math

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.errors import TooSlowError
from cstardb_compute.multigrid.cycle import CoarseSpace, Cycle
from cstardb_compute.solvers.gmres import Gmres
from cstardb_compute.solvers.tally import TALLY

_RESTART = 10
_BEST_CORRECTION = 1e-5
# Over two corrections. With less, CG would be faster even for light quarks.
_LEAST_GAIN = 4


class MultigridSolver:
    @TALLY.timed()
    def __init__(
        self, coarse_space: CoarseSpace, even_odd: EvenOdd, twist: float, max_iterations: int
    ) -> None:
        self._even_odd, self._operator, self._max_iterations = (
            even_odd,
            even_odd.twisted(twist),
            max_iterations,
        )
        self.cycle = Cycle(coarse_space, even_odd.single, twist)

    @TALLY.timed()
    def __call__(self, source: RealArray, tolerance: float) -> RealArray:
        """An `Inverse`. It raises a TooSlowError if it stalls."""
        space, (_, there, back) = self._even_odd.space, self._even_odd.dirac.single
        solution, residual, correction = (
            space.zeros(),
            space.copy(source),
            self._even_odd.single.space.zeros(),
        )
        gmres = Gmres(space.team, space.size, _RESTART, self.cycle)
        sizes, iterations = [math.inf, math.inf, space.norm(source)], 0
        goal = tolerance * sizes[2]
        while not (size := sizes[-1]) <= goal:
            if not size * _LEAST_GAIN < sizes[-3] or iterations >= self._max_iterations:
                raise TooSlowError(f"after {iterations} iterations the residual is {size / sizes[2]:.1e}")
            there.update(correction, 0, 1 / size, residual)
            aim = max(0.95 * goal / size, _BEST_CORRECTION)
            steps = gmres.solve(correction, self.cycle.operator, correction, aim).iterations
            iterations += steps
            TALLY.iterations += steps
            back.update(solution, 1, size, correction)
            self._operator(residual, solution)
            sizes.append(space.update_and_square(residual, -1, (1, source)) ** 0.5)
        return solution
