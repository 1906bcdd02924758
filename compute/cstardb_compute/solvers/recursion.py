"""The Lanczos recursion, without reorthogonalisation."""

import math
from collections.abc import Iterator

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Operator, Space
from cstardb_compute.errors import ConvergenceError


def lanczos_coefficients(
    space: Space, operator: Operator, start: RealArray, max_iterations: int
) -> Iterator[tuple[float, float]]:
    """The diagonal entry α and the next off-diagonal entry β of each row. `start` is overwritten.

    The caller stops when it has converged, and at the latest when β vanishes.
    """
    current, previous, image = start, space.zeros(), space.zeros()
    space.normalise(current)
    beta = 0.0
    for _ in range(max_iterations):
        operator(image, current)
        alpha = space.dot(current, image)
        beta = math.sqrt(space.update_and_square(previous, -beta, (1, image), (-alpha, current)))
        if not math.isfinite(beta):
            raise ConvergenceError("the Lanczos solver met a number that is not finite")
        yield alpha, beta
        space.update(previous, 1 / beta)
        current, previous = previous, current
    raise ConvergenceError(f"the Lanczos solver did not converge in {max_iterations} iterations")
