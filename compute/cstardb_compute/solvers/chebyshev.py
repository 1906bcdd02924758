"""Chebyshev filters, which bring out the part of a spectrum that lies outside an interval."""

import math

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Operator, Space
from cstardb_compute.solvers.tally import TALLY


def degree_for(gain: float, point: float, damped: tuple[float, float]) -> int:
    """The lowest degree that amplifies an eigenvalue at `point` by `gain` over the damped interval."""
    low, high = damped
    return math.ceil(
        math.acosh(gain) / math.acosh(max(abs(2 * point - low - high) / (high - low), 1 + 1e-15))
    )


def apply_filter(
    space: Space, operator: Operator, x: RealArray, degree: int, damped: tuple[float, float]
) -> None:
    """x ← T_degree(operator)·x, normalised, with the interval `damped` mapped to [−1, 1]."""
    centre, radius = (damped[1] + damped[0]) / 2, (damped[1] - damped[0]) / 2
    current, previous, image = x, space.zeros(), space.zeros()
    for order in range(degree):
        factor = (2 if order else 1) / radius
        operator(image, current)
        space.update(previous, -1, (factor, image), (-factor * centre, current))
        current, previous = previous, current
    TALLY.iterations += degree
    space.update(x, 0, (1 / space.norm(current), current))
