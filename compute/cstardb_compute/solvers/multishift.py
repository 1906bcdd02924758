"""The conjugate gradient method for several shifts of one operator, in one Krylov space.

The residual of each system is a multiple ζ of that of the smallest shift (Jegerlehner, hep-lat/9612014).
"""

from collections.abc import Sequence

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Operator, Space
from cstardb_compute.dirac.space_kernels import advance_shifted_systems
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.simd.host import widest
from cstardb_compute.solvers.tally import TALLY

# A restart would need a Krylov space for each shift, so the true residual may exceed the goal by this.
_ROUNDING_ALLOWANCE = 100


@TALLY.timed()
def solve_shifted(
    space: Space,
    operator: Operator,
    shifts: Sequence[float],
    source: RealArray,
    tolerance: float,
    max_iterations: int,
) -> RealArray:
    """Row j is (operator + shifts[j])⁻¹·source. The shifts must ascend."""
    if list(shifts) != sorted(shifts):
        raise ValueError("the shifts must ascend")
    simd, active = widest(space.layout.simd.precision), len(shifts)
    advance = advance_shifted_systems.compiled(simd)
    solutions, directions = (space.layout.zeros(active, space.size) for _ in range(2))
    directions[:] = source
    rows, direction = (solutions.reshape(-1), directions.reshape(-1)), directions[0]
    residual, image = space.copy(source), space.zeros()
    squared = source_squared = space.dot(source, source)
    goal, recursion = tolerance**2 * source_squared, _Recursion(shifts)
    for _ in range(max_iterations):
        TALLY.iterations += 1
        operator(image, direction)
        space.update(image, 1, (shifts[0], direction))
        if not (curvature := space.dot(direction, image)) > 0:
            raise ConvergenceError("the multi-shift solver met an operator that is not positive")
        alpha, previous = squared / curvature, squared
        squared = space.update_and_square(residual, 1, (-alpha, image))
        factors = np.array(recursion.advance(alpha, squared / previous, active), simd.precision)
        advance(*rows, residual, factors, active, space.size // simd.width)
        while active and recursion.zetas[active - 1] ** 2 * squared <= goal:
            active -= 1
        if not active:
            break
    else:
        raise _failure(f"after {max_iterations} iterations", squared / source_squared, tolerance)
    operator(image, solutions[0])
    squared = space.update_and_square(image, 1, (shifts[0], solutions[0]), (-1, source))
    if not squared <= _ROUNDING_ALLOWANCE**2 * goal:
        raise _failure("at the limit of rounding", squared / source_squared, tolerance)
    return solutions


class _Recursion:
    """The coefficients of all systems, from those of the first."""

    def __init__(self, shifts: Sequence[float]) -> None:
        self._offsets = [shift - shifts[0] for shift in shifts]
        self.zetas, self._ratios = [1.0] * len(shifts), [1.0] * len(shifts)
        self._beta_over_alpha = 0.0

    def advance(self, alpha: float, beta: float, active: int) -> list[float]:
        """α, β and ζ of each active system, in a row."""
        factors: list[float] = []
        for j in range(active):
            ratio = 1 / (1 + alpha * (self._offsets[j] + self._beta_over_alpha * (1 - self._ratios[j])))
            self._ratios[j] = ratio
            self.zetas[j] *= ratio
            factors += (alpha * ratio, beta * ratio**2, self.zetas[j])
        self._beta_over_alpha = beta / alpha
        return factors


def _failure(when: str, relative_squared: float, tolerance: float) -> ConvergenceError:
    return ConvergenceError(
        f"the multi-shift solver did not converge: {when} "
        f"the residual is {relative_squared**0.5:.1e}, the tolerance {tolerance:.1e}"
    )
