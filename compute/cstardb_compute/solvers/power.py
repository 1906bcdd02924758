"""The power method with Chebyshev acceleration, for the top of a positive spectrum."""

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Operator, Space
from cstardb_compute.errors import ConvergenceError

# The filter damps the spectrum up to this fraction of the current estimate.
_DAMPED = 0.8


def largest_eigenvalue(
    space: Space, operator: Operator, x: RealArray, tolerance: float, max_iterations: int
) -> float:
    """Iterate on `x` in place until its residual is at most `tolerance` times the eigenvalue."""
    previous, image, residual = space.zeros(), space.zeros(), space.zeros()
    radius = 0.0
    space.normalise(x)
    for _ in range(max_iterations):
        operator(image, x)
        value = space.dot(x, image)
        if space.update_and_square(residual, 0, (1, image), (-value, x)) ** 0.5 <= tolerance * value:
            return value
        # The three-term recursion goes on while its interval [0, 2·radius] suits the estimate. Unlike
        # a filter of fixed degree, it can be tested after each of the costly applications.
        if 2 * radius < 0.8 * _DAMPED * value:
            radius = _DAMPED * value / 2
            size = space.update_and_square(previous, 0, (1 / radius, image), (-1, x)) ** 0.5
        else:
            size = space.update_and_square(previous, -1, (2 / radius, image), (-2, x)) ** 0.5
        space.update(residual, 0, (1 / size, previous))
        space.update(previous, 0, (1 / size, x))
        x[:] = residual
    raise ConvergenceError(f"the power method did not converge in {max_iterations} iterations")
