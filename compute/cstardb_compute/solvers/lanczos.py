"""The lowest eigenvalue of a hermitian operator, enclosed from both sides, with two or three stored fields.

The lowest Ritz value is an upper bound. The lower bound is not "Ritz value minus residual", which only
says that some eigenvalue is near. With the Lanczos polynomials p_j, the start vector has at most the
weight 1/Σ_j p_j(t)² on all eigenvalues below t (the Chebyshev-Markov-Stieltjes inequality). A Gaussian
vector has less than a known weight on a given eigenspace only with probability MISS_PROBABILITY. So
where the sum is large enough, there is no eigenvalue below t. Rounding costs the vectors their
orthogonality, but that only repeats eigenvalues and leaves their weights, so both bounds hold.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from cstardb_compute.dirac.space import Operator, OperatorUpdate, Space
from cstardb_compute.errors import TooSlowError
from cstardb_compute.noise import Noise
from cstardb_compute.solvers.recursion import coefficients_of_square, lanczos_coefficients
from cstardb_compute.solvers.tally import TALLY

MISS_PROBABILITY = 1e-10

# No enclosure is narrower than this, in units of the operator's norm.
ROUNDING = {
    "float64": 200 * float(np.finfo(np.float64).eps),
    "float32": 50 * float(np.finfo(np.float32).eps),
}


@dataclass(frozen=True)
class Enclosure:
    lower: float
    upper: float
    scale: float
    """Roughly the norm of the operator."""
    iterations: int


@TALLY.timed()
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
    matrices = _grown(space, coefficients)
    while True:
        matrix = next(matrices)
        upper, rounding = matrix.ritz_value(0), ROUNDING[space.layout.simd.precision] * matrix.scale
        if found := matrix.enclosure(upper, max(relative * abs(upper), absolute), rounding):
            return found


@TALLY.timed()
def lowest_of_square(
    space: Space,
    update: OperatorUpdate,
    noise: Noise,
    max_iterations: int,
    relative: float,
    floor: float = 0.0,
) -> Enclosure | None:
    """The same for the square of an operator. None as soon as single precision proves too coarse.

    It gives up with a TooSlowError once two eigenvalues have a modulus below `floor`, since the second sets the pace.
    """
    coefficients = coefficients_of_square(space, update, space.gaussian(noise), max_iterations)
    precision = space.layout.simd.precision
    for matrix in _grown(space, coefficients):
        upper = matrix.ritz_value(0)
        # The first term is from the recursion, the second from squaring its coefficients.
        rounding = 2 * ROUNDING[precision] * math.sqrt(abs(upper) * matrix.scale) + matrix.rounding
        if upper < floor**2 and matrix.ritz_value(1) < floor**2:
            raise TooSlowError(f"two eigenvalues lie below {floor:g}")
        if precision == "float32" and 2 * rounding > relative * upper:
            break
        if found := matrix.enclosure(upper, relative * abs(upper), rounding):
            return found
    return None


def _grown(space: Space, coefficients: Iterator[tuple[float, float]]) -> Iterator["_Tridiagonal"]:
    """Testing costs more than a step on a small lattice, so it is offered ever less often."""
    matrix = _Tridiagonal(least_weight(space, MISS_PROBABILITY))
    while True:
        matrix.extend(islice(coefficients, 8 + matrix.rows // 25))
        yield matrix


def least_weight(space: Space, probability: float) -> float:
    """The weight of a random unit vector on an eigenspace of real dimension 2h is below w with
    probability at most (w·size/2)^h / h!."""
    h = 2 if space.paired else 1
    return float(2 * (probability * math.factorial(h)) ** (1 / h) / space.dimension)


class _Tridiagonal:
    def __init__(self, least_weight: float) -> None:
        self._least_weight = least_weight
        self._alphas, self._betas = np.zeros(0), np.zeros(0)
        self.rows, self.scale, self.rounding, self.is_exhausted = 0, 0.0, 0.0, False

    def extend(self, coefficients: Iterator[tuple[float, float]]) -> None:
        alphas, betas = [], []
        for alpha, beta in coefficients:
            alphas.append(alpha)
            betas.append(max(beta, 1e-300))
            self.scale = max(self.scale, abs(alpha) + 2 * beta)
            self.rounding = ROUNDING["float64"] * self.scale
            self.is_exhausted = beta <= self.rounding
            if self.is_exhausted:
                break
        self._alphas, self._betas = np.append(self._alphas, alphas), np.append(self._betas, betas)
        self.rows = len(self._alphas)

    def enclosure(self, upper: float, tolerance: float, rounding: float) -> Enclosure | None:
        """If the rows so far give one as narrow as the tolerance, or as the rounding allows."""
        point = upper - max(tolerance - rounding, rounding)
        if not (self.is_exhausted or self._excludes_below(point)):
            return None
        return Enclosure(self._best_bound(point, upper) - rounding, upper, self.scale, self.rows)

    def ritz_value(self, rank: int) -> float:
        """Counted from the lowest."""
        wanted = (min(rank, self.rows - 1),) * 2
        return float(eigvalsh_tridiagonal(self._alphas, self._betas[:-1], select="i", select_range=wanted)[0])

    def _excludes_below(self, point: float) -> bool:
        # The pivots of T − t are β_j·|p_{j+1}/p_j|, and all are positive when t lies below the Ritz values.
        pivots, _, failed = lapack.dpttrf(self._alphas - point, self._betas[: max(self.rows - 1, 1)])
        if failed:
            return False
        log_polynomials = np.cumsum(np.log(pivots) - np.log(self._betas))
        return bool(np.logaddexp.reduce(2 * log_polynomials) >= -math.log(self._least_weight))

    def _best_bound(self, excluded: float, upper: float) -> float:
        for _ in range(8):
            middle = (excluded + upper) / 2
            excluded, upper = (middle, upper) if self._excludes_below(middle) else (excluded, middle)
        return excluded
