"""Moves links along the Lie algebra."""

import math

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray, as_reals
from cstardb_compute.errors import InstabilityError
from cstardb_compute.gauge.link_kernels import rotate_links
from cstardb_compute.parallel.team import Team
from cstardb_compute.simd.host import widest

# Beyond this the series loses digits, and the integrator that asks for it has long been unstable.
_LARGEST_EXPONENT = 8.0


def rotate(team: Team, links: ComplexArray, generators: ComplexArray, time: float = 1.0) -> None:
    """U ← exp(time·X)·U in place, for either group."""
    if links.shape[-1] == 1:
        links *= np.exp(time * generators)
        return
    largest = abs(time) * math.sqrt(np.square(as_reals(generators)).reshape(-1, 18).sum(axis=1).max())
    # With the same series on all ranks, the links do not depend on the split.
    coefficients = series(team.largest(largest))
    arguments = (links.size // 9, time, coefficients, len(coefficients))
    rotate_links.compiled(widest())(as_reals(links), as_reals(generators), *arguments)


def series(largest: float) -> RealArray:
    """The descending coefficients of exp, for exponents up to this norm."""
    if not largest < _LARGEST_EXPONENT:
        raise InstabilityError("the integration of the SU(3) links is unstable; take smaller steps")
    degree, remainder = 1, largest
    while remainder > 1e-17:
        degree += 1
        remainder *= largest / degree
    return np.array([1 / math.factorial(n) for n in range(degree, -1, -1)])
