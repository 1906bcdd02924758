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
    # The vectors keep their norms, which saves a pass over the field in each step.
    norm, previous_norm, beta = space.norm(current), 1.0, 0.0
    for _ in range(max_iterations):
        operator(image, current)
        alpha = space.dot(current, image) / norm**2
        terms = (1 / norm, image), (-alpha / norm, current)
        beta = math.sqrt(space.update_and_square(previous, -beta / previous_norm, *terms))
        if not math.isfinite(beta):
            raise ConvergenceError("the Lanczos solver met a number that is not finite")
        yield alpha, beta
        current, previous, norm, previous_norm = previous, current, beta, norm
    raise ConvergenceError(f"the Lanczos solver did not converge in {max_iterations} iterations")
