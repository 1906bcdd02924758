"""The lowest eigenvalue of a hermitian operator, enclosed from both sides, with three stored fields.

The lowest Ritz value is an upper bound. The lower bound is not "Ritz value minus residual", which only
says that some eigenvalue is near. With the Lanczos polynomials p_j, the start vector has at most the
weight 1/Σ_j p_j(t)² on all eigenvalues below t (the Chebyshev-Markov-Stieltjes inequality). A Gaussian
vector has less than a known weight on a given eigenspace only with probability MISS_PROBABILITY. So
where the sum is large enough, there is no eigenvalue below t. Rounding costs the vectors their
orthogonality, but that only repeats eigenvalues and leaves their weights, so both bounds hold.
"""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from cstardb_compute.dirac.space import Operator, Space
from cstardb_compute.noise import Noise
from cstardb_compute.solvers.recursion import lanczos_coefficients

MISS_PROBABILITY = 1e-10

ROUNDING = {precision: 200 * float(np.finfo(precision).eps) for precision in ("float64", "float32")}
"""No enclosure is narrower than this, in units of the operator's norm."""


@dataclass(frozen=True)
class Enclosure:
    lower: float
    upper: float
    scale: float
    """Roughly the norm of the operator."""
    iterations: int


def lowest_eigenvalue(
    space: Space,
    operator: Operator,
    noise: Noise,
    max_iterations: int,
    relative: float = 0.0,
    absolute: float = 0.0,
) -> Enclosure:
    """Iterate until the enclosure is as narrow as either tolerance asks, or as rounding allows.

    The operator must commute with i and, under C*, with J.
    """
    coefficients = lanczos_coefficients(space, operator, space.gaussian(noise), max_iterations)
    matrix, iterations = _Tridiagonal(_least_weight(space)), 0
    while True:
        # Testing costs more than a step on a small lattice, so it is done ever less often.
        for alpha, beta in islice(coefficients, 8 + iterations // 25):
            matrix.extend(alpha, beta)
            iterations += 1
            if exhausted := beta <= ROUNDING["float64"] * matrix.scale:
                break
        upper, rounding = matrix.lowest_ritz_value(), ROUNDING[space.layout.simd.precision] * matrix.scale
        width = max(relative * abs(upper) - rounding, absolute - rounding, rounding)
        if exhausted or matrix.excludes_below(upper - width):
            return Enclosure(
                matrix.best_bound(upper - width, upper) - rounding, upper, matrix.scale, iterations
            )


def _least_weight(space: Space) -> float:
    """The weight of a random unit vector on an eigenspace of real dimension 2h is below w with
    probability at most (w·size/2)^h / h!."""
    h = 2 if space.paired else 1
    return float(2 * (MISS_PROBABILITY * math.factorial(h)) ** (1 / h) / space.dimension)


class _Tridiagonal:
    def __init__(self, least_weight: float) -> None:
        self._least_weight = least_weight
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self.scale = 0.0

    def extend(self, alpha: float, beta: float) -> None:
        self._alphas.append(alpha)
        self._betas.append(max(beta, 1e-300))
        self.scale = max(self.scale, abs(alpha) + 2 * beta)

    def lowest_ritz_value(self) -> float:
        return float(eigvalsh_tridiagonal(self._alphas, self._betas[:-1], select="i", select_range=(0, 0))[0])

    def excludes_below(self, point: float) -> bool:
        # The pivots of T − t are β_j·|p_{j+1}/p_j|, and all are positive when t lies below the Ritz values.
        betas = np.array(self._betas)
        pivots, _, failed = lapack.dpttrf(np.array(self._alphas) - point, betas[: max(len(betas) - 1, 1)])
        if failed:
            return False
        log_polynomials = np.cumsum(np.log(pivots) - np.log(betas))
        return bool(np.logaddexp.reduce(2 * log_polynomials) >= -math.log(self._least_weight))

    def best_bound(self, excluded: float, upper: float) -> float:
        for _ in range(8):
            middle = (excluded + upper) / 2
            excluded, upper = (middle, upper) if self.excludes_below(middle) else (excluded, middle)
        return excluded
