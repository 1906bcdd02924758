"""The smallest |λ| of a hermitian operator Q, from Lanczos on Q⁻¹ with inexact solves.

The vectors q_k have norm 1, and the solve for each leaves a residual of norm ε_k. T is the tridiagonal matrix
after n steps, β its next entry, and G = (1/b − T)⁻¹. If Q has an eigenvalue in (0, b], the part of q_1
in its eigenspace has at most the norm

    β·G_1n + ε_1 + Σ_k G_1k·ε_k/b.

The first term is the *leak*, and the rest is the allowance for the solves. With −T the same holds for [−b, 0).
So if both sums are implausibly small for a Gaussian vector, b bounds |λ|. docs/reference/sign.md has the proof.
G_1k falls with k, so later solves may be ever less exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.space import Inverse, Operator, Space
from cstardb_compute.errors import TooSlowError
from cstardb_compute.solvers.lanczos import MISS_PROBABILITY, ROUNDING, least_weight
from cstardb_compute.solvers.tally import TALLY

ESTIMATE_MISS_PROBABILITY = 1e-4
"""That the estimate is less accurate than asked. No bound rests on it."""

# The bound aims at this fraction of the estimate. A tighter one costs more than its longer stride saves.
_AIM = 0.8
# Each solve may use up about this share of what is allowed.
_SHARE = 1 / 40
_LOOSEST_SOLVE = 0.02
_MOST_STEPS = 400
_ISOLATION = 8


class Modulus(NamedTuple):
    bound: float
    estimate: float
    is_isolated: bool
    """Whether it lies far below the rest of the spectrum."""


@TALLY.timed()
def smallest_modulus(
    space: Space,
    q: Operator,
    inverse: Inverse,
    start: RealArray,
    accuracy: float | None = None,
    without: Sequence[RealArray] = (),
) -> Modulus:
    """`start` is Gaussian, and is overwritten. `accuracy` is that of the estimate, if it matters.

    With `without`, the operator is Q on the complement of these orthonormal vectors.
    """
    allowed = math.sqrt(least_weight(space, MISS_PROBABILITY))
    demands = [(_AIM, allowed)]
    if accuracy:
        demands.append((1 - accuracy, math.sqrt(least_weight(space, ESTIMATE_MISS_PROBABILITY))))
    recursion, leaks = _Recursion(space, q, inverse, start, without), [1.0] * len(demands)
    for _ in range(_MOST_STEPS):
        room = min(limit / min(leak, 1) for (_, limit), leak in zip(demands, leaks, strict=True))
        recursion.step(min(_SHARE * room, _LOOSEST_SOLVE))
        moduli = recursion.ritz_moduli()
        leaks = [recursion.leak_and_allowance(aim * moduli[0])[0] for aim, _ in demands]
        if all(leak < limit / 3 for (_, limit), leak in zip(demands, leaks, strict=True)):
            if (bound := recursion.best_bound(moduli[0], allowed)) < _AIM * moduli[0] / 2:
                break
            rest = [x for x in moduli if x > 2 * moduli[0]]
            return Modulus(bound, moduli[0], min(rest, default=0) > _ISOLATION * moduli[0])
    raise TooSlowError("Lanczos on the inverse has found no useful bound")


class _Recursion:
    def __init__(
        self, space: Space, q: Operator, inverse: Inverse, start: RealArray, without: Sequence[RealArray]
    ) -> None:
        self._space, self._q, self._inverse, self._without = space, q, inverse, without
        space.project_out(start, without)
        space.normalise(start)
        self._current, self._previous = start, space.zeros()
        q(self._previous, start)
        # On a Gaussian vector, Q has more than a third of its norm.
        self._norm = 3 * space.norm(self._previous)
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self._errors: list[float] = []

    def step(self, tolerance: float) -> None:
        space, beta = self._space, self._betas[-1] if self._betas else 0.0
        image, residual = self._solve(tolerance)
        self._errors.append(residual + ROUNDING["float64"] * self._norm * (space.norm(image) + beta))
        self._alphas.append(alpha := space.dot(self._current, image))
        squared = space.update_and_square(self._previous, -beta, (1, image), (-alpha, self._current))
        self._betas.append(max(math.sqrt(squared), 1e-150))
        space.update(self._previous, 1 / self._betas[-1])
        self._current, self._previous = self._previous, self._current

    def ritz_moduli(self) -> list[float]:
        """As eigenvalues of Q, ascending."""
        values = eigvalsh_tridiagonal(self._alphas, self._betas[:-1])
        return sorted((1 / np.maximum(abs(values), 1e-150)).tolist())

    def leak_and_allowance(self, bound: float) -> tuple[float, float]:
        """The worse of both signs. `bound` must lie below the Ritz moduli."""
        alphas, betas, worst = np.array(self._alphas), np.array(self._betas), np.zeros(2)
        for sign in (1, -1):
            off_diagonal = -betas[: max(len(betas) - 1, 1)]
            *_, row, failed = lapack.dptsv(1 / bound - sign * alphas, off_diagonal, np.eye(1, len(betas))[0])
            terms = betas[-1] * row[-1], self._errors[0] + row @ self._errors / bound
            worst = np.maximum(worst, math.inf if failed else terms)
        return float(worst[0]), float(worst[1])

    def best_bound(self, estimate: float, allowed: float) -> float:
        proved, unproved = 0.0, estimate
        for _ in range(12):
            middle = (proved + unproved) / 2
            is_proved = sum(self.leak_and_allowance(middle)) < allowed
            proved, unproved = (middle, unproved) if is_proved else (proved, middle)
        return proved

    def _solve(self, tolerance: float) -> tuple[RealArray, float]:
        """Q⁻¹ on the current vector, and the norm of the residual as measured here. A projection needs refinement."""
        space, size = self._space, 1.0
        solution, residual = space.zeros(), space.copy(self._current)
        while size > 1.1 * tolerance:
            goal = max(tolerance / size, 1e-4 if self._without else 0)
            space.update(solution, 1, (1, self._inverse(residual, goal)))
            space.project_out(solution, self._without)
            self._q(residual, solution)
            space.update(residual, -1, (1, self._current))
            space.project_out(residual, self._without)
            size, before = space.norm(residual), size
            if not size < before / 2 and not size <= 1.1 * tolerance:
                raise TooSlowError(f"a solve beside the lowest modes is stuck at the residual {size:.1e}")
        return solution, size
