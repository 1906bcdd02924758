"""The conjugate gradient method in single precision, corrected in double precision ("reliable updates").

Now and then the iterated residual is replaced by the true one, and the search goes on in its old direction.
How far the two had drifted apart tells when to do so next, and when single precision does not suffice.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Operator, Space
from cstardb_compute.errors import TooSlowError
from cstardb_compute.solvers.cg import conjugate_gradient
from cstardb_compute.solvers.tally import TALLY

_FIRST_REDUCTION = 1e-3
# The residual may fall until it is this many times the expected drift.
_MARGIN = 30
_LARGEST_DRIFT = 0.01
_LONGEST_STRETCH = 500

Update = Callable[[RealArray, float, float, RealArray], None]
"""update(out, keep, factor, x) sets out ← keep·out + factor·x across the precisions."""


class Rough(NamedTuple):
    """An operator in single precision, and the ways there and back."""

    space: Space
    operator: Operator
    to_single: Update
    to_double: Update


@TALLY.timed()
def mixed_conjugate_gradient(
    space: Space,
    operator: Operator,
    rough: Rough,
    source: RealArray,
    tolerance: float,
    max_iterations: int,
    pace: float = math.inf,
) -> RealArray:
    """A solution whose true residual, in double precision, is at most tolerance·‖source‖.

    It gives up with a TooSlowError if it needs more than `pace` iterations for each digit.
    """
    solution, is_converged = _approach(space, operator, rough, source, tolerance, max_iterations, pace)
    if is_converged:
        return solution
    return conjugate_gradient(space, operator, source, tolerance, max_iterations, guess=solution)


def _approach(
    space: Space,
    operator: Operator,
    rough: Rough,
    source: RealArray,
    tolerance: float,
    max_iterations: int,
    pace: float,
) -> tuple[RealArray, bool]:
    solution, true_residual, norm = space.zeros(), space.zeros(), space.norm(source)
    if not 1e-30 < norm < 1e30:
        return solution, False
    # A power of two rounds nothing, so the iterates do not depend on the last bit of a global sum.
    unit = 2.0 ** math.frexp(norm)[1]
    search, reduction, goal = _Search(rough, pace), _FIRST_REDUCTION, (tolerance * norm / unit) ** 2
    search.replace_residual(source, unit)
    while search.iterations < max_iterations:
        peak = search.advance(goal, reduction, min(max_iterations, search.iterations + _LONGEST_STRETCH))
        if peak is None:
            break
        rough.to_double(solution, 1, unit, search.correction)
        operator(true_residual, solution)
        if space.update_and_square(true_residual, -1, (1, source)) <= goal * unit**2:
            return solution, True
        drift = math.sqrt(search.replace_residual(true_residual, unit) / peak)
        if not 0 < drift < _LARGEST_DRIFT:
            break
        reduction = _MARGIN * drift
    return solution, False


class _Search:
    """The recursion in single precision."""

    def __init__(self, rough: Rough, pace: float) -> None:
        self._rough, self._pace, self.iterations, self._digits = rough, pace, 0, 0.0
        self.correction, self._residual, self._direction, self._image = (
            rough.space.zeros() for _ in range(4)
        )
        self._squared, self._previous = 0.0, math.inf

    def replace_residual(self, true_residual: RealArray, unit: float) -> float:
        """Starts a new correction, and gives the squared distance between the two residuals."""
        space, iterated = self._rough.space, self._residual
        self._residual, self._image = self._image, iterated
        self._rough.to_single(self._residual, 0, 1 / unit, true_residual)
        self._squared = space.dot(self._residual, self._residual)
        self.correction[:] = 0
        return space.update_and_square(iterated, 1, (-1, self._residual))

    def advance(self, goal: float, reduction: float, last_iteration: int) -> float | None:
        """Gives the highest squared residual on the way, or None if rounding broke the recursion."""
        space, direction, image, peak = self._rough.space, self._direction, self._image, self._squared
        while True:
            self.iterations += 1
            TALLY.iterations += 1
            self._digits = max(self._digits, -math.log10(self._squared) / 2)
            if self.iterations > self._pace * (self._digits + 1):
                raise TooSlowError(f"CG has gained {self._digits:.1f} digits in {self.iterations} iterations")
            space.update(direction, self._squared / self._previous, (1, self._residual))
            self._rough.operator(image, direction)
            if not 0 < (curvature := space.dot(direction, image)) < math.inf:
                return None
            step, self._previous = self._squared / curvature, self._squared
            space.update(self.correction, 1, (step, direction))
            self._squared = space.update_and_square(self._residual, 1, (-step, image))
            peak = max(peak, self._squared)
            if self._squared <= max(goal, reduction**2 * peak) or self.iterations == last_iteration:
                return peak
