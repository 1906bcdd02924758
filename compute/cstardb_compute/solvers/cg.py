"""The conjugate gradient method, for hermitian positive operators."""

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Operator, Space
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.solvers.tally import TALLY


@TALLY.timed()
def conjugate_gradient(
    space: Space,
    operator: Operator,
    source: RealArray,
    tolerance: float,
    max_iterations: int,
    preconditioner: Operator | None = None,
    guess: RealArray | None = None,
) -> RealArray:
    """A solution whose true residual is at most tolerance·‖source‖.

    `preconditioner` is a hermitian positive approximation to the inverse. A `guess` is improved in place.
    """
    solution, residual = space.zeros() if guess is None else guess, space.copy(source)
    direction, image = space.zeros(), space.zeros()
    smoothed = space.zeros() if preconditioner else residual
    squared = source_squared = space.dot(source, source)
    goal = tolerance**2 * source_squared
    if guess is not None:
        operator(image, guess)
        squared = space.update_and_square(residual, 1, (-1, image))
    previous, best_true, iterations = None, squared, 0
    while not squared <= goal:
        if iterations == max_iterations:
            raise _failure(f"after {iterations} iterations", squared / source_squared, tolerance)
        iterations += 1
        TALLY.iterations += 1
        product = squared
        if preconditioner:
            preconditioner(smoothed, residual)
            product = space.dot(residual, smoothed)
        space.update(direction, product / previous if previous else 0, (1, smoothed))
        operator(image, direction)
        curvature = space.dot(direction, image)
        if not (curvature > 0 and product > 0):
            raise ConvergenceError("the conjugate gradient solver met an operator that is not positive")
        space.update(solution, 1, (product / curvature, direction))
        squared, previous = space.update_and_square(residual, 1, (-product / curvature, image)), product
        if squared <= goal:
            # Rounding lets the recursion drift from the true residual. If they differ, restart from that.
            operator(residual, solution)
            squared, previous = space.update_and_square(residual, -1, (1, source)), None
            if squared > goal and squared >= best_true:
                raise _failure("at the limit of rounding", squared / source_squared, tolerance)
            best_true = squared
    return solution


def _failure(when: str, relative_squared: float, tolerance: float) -> ConvergenceError:
    return ConvergenceError(
        f"the conjugate gradient solver did not converge: {when} "
        f"the residual is {relative_squared**0.5:.1e}, the tolerance {tolerance:.1e}"
    )
