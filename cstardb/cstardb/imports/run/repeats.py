"""What tells two honest measurements of one thing from a file that was changed."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike


class Estimate(float):
    """ln W, with the values from single sources that it is made of."""

    values: frozenset[float]
    sources: int

    @classmethod
    def of(cls, ln_w: float, parts: Mapping[str, Sequence[float]] | None) -> Self:
        estimate, lists = cls(ln_w), (parts or {}).values()
        estimate.values = frozenset(value for part in lists for value in part if value)
        estimate.sources = min(map(len, lists), default=0)
        return estimate


def are_two_estimates(first: Estimate, second: Estimate) -> bool:
    """Other random sources share no value. More sources from the same seed may share some."""
    return first.sources != second.sources or first.values.isdisjoint(second.values)


def are_two_correlators(first: ArrayLike, second: ArrayLike) -> bool:
    """Other sources share no value, but for the zeros on a boundary."""
    return not np.any(np.equal(first, second) & np.not_equal(first, 0))


def are_two_flows(step: float, order: int, first: Sequence[float], second: Sequence[float]) -> bool:
    """They start from the same field, and drift apart by no more than the error of the integrator.

    On 4⁴ the online flow and ms3 of openQCD 2.4.2 differ by up to step^order, with each of the three integrators.
    """
    tolerance = max(10 * step**order, 1e-4)
    return bool(np.isclose(first[0], second[0], rtol=1e-9) and np.allclose(first, second, rtol=tolerance))
