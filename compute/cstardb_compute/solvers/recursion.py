"""The Lanczos recursion, without reorthogonalisation."""

import math
from collections.abc import Iterator

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Operator, OperatorUpdate, Space
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.solvers.tally import TALLY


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
        TALLY.iterations += 1
        operator(image, current)
        alpha = space.dot(current, image) / norm**2
        terms = (1 / norm, image), (-alpha / norm, current)
        beta = math.sqrt(space.update_and_square(previous, -beta / previous_norm, *terms))
        yield alpha, _finite(beta)
        current, previous, norm, previous_norm = previous, current, beta, norm
    raise _exceeded(max_iterations)


def coefficients_of_square(
    space: Space, update: OperatorUpdate, start: RealArray, max_iterations: int
) -> Iterator[tuple[float, float]]:
    """The same for Q², by the bidiagonalisation of a hermitian Q (Golub and Kahan).

    That needs no pass over a field but those of Q, and rounding moves the eigenvalues of Q, not those of Q².
    """
    right, left = start, space.zeros()
    right_norm, left_norm, coupling = space.norm(right), 1.0, 0.0
    for _ in range(max_iterations):
        TALLY.iterations += 1
        left_norm = _finite(math.sqrt(update(left, -coupling / left_norm, 1 / right_norm, right)))
        if left_norm:
            right_norm = _finite(math.sqrt(update(right, -left_norm / right_norm, 1 / left_norm, left)))
        yield left_norm**2 + coupling**2, left_norm * right_norm
        coupling = right_norm
    raise _exceeded(max_iterations)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ConvergenceError("the Lanczos solver met a number that is not finite")
    return number


def _exceeded(max_iterations: int) -> ConvergenceError:
    return ConvergenceError(f"the Lanczos solver did not converge in {max_iterations} iterations")
