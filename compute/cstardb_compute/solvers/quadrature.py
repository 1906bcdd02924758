"""η†f(A)η for a positive operator A, by Gauss quadrature.

Lanczos from η gives a tridiagonal T, and η†f(A)η ≈ ‖η‖²·f(T)₀₀. For any f that is a sum or an integral of
resolvents 1/(A + s) with s ≥ 0, the error is of the order of the squared residual of A·x = η in the same
Krylov space. So one run does the work of a multi-shift solver for all shifts, in half the iterations.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from cstardb_compute.arrays import RealArray
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.solvers.tally import TALLY

# Not relative to η: the result is an exponent, so its absolute error counts. That is at most the square.
RESIDUAL = 1e-3

# The trapezoidal rule in ln s has the error exp(−2π²/step). Beyond these ends, the integrand has its limiting form.
_STEP = 0.5
_LN_SHIFTS = np.arange(-70, 45, _STEP)


class Quadrature:
    """Applies functions of T to vectors of the Krylov space. `start` stands for η."""

    @TALLY.timed()
    def __init__(self, squared_norm: float, coefficients: Iterator[tuple[float, float]]) -> None:
        """From ‖η‖² and the Lanczos recursion that starts at η."""
        self.squared_norm = squared_norm
        alphas, betas, pivot, residual = [], [0.0], 1.0, math.sqrt(self.squared_norm)
        for alpha, beta in coefficients:
            pivot = alpha - betas[-1] ** 2 / pivot
            if pivot <= 0:
                raise ConvergenceError("the Lanczos solver met an operator that is not positive")
            alphas.append(alpha)
            betas.append(beta)
            if (residual := residual * beta / pivot) <= RESIDUAL:
                break
        # LAPACK's wrapper wants one off-diagonal entry even for a single row.
        self._diagonal, self._off_diagonal = np.array(alphas), np.array(betas[1:-1] or [0.0])
        self.start: RealArray = np.eye(1, len(alphas))[0]

    def solve(self, shift: float, vector: RealArray) -> RealArray:
        """(T + shift)⁻¹·vector."""
        solution: RealArray = lapack.dptsv(self._diagonal + shift, self._off_diagonal, vector)[2]
        return solution

    def power(self, exponent: float, vector: RealArray) -> RealArray:
        """T^p·vector for −1 < p < 0, from T^p = (−sin πp)/π · ∫ s^p (T + s)⁻¹ ds."""
        low, high = _LN_SHIFTS[0], _LN_SHIFTS[-1]
        total = self.solve(0.0, vector) * math.exp((1 + exponent) * low) / math.expm1((1 + exponent) * _STEP)
        total += vector * math.exp(exponent * high) / math.expm1(-exponent * _STEP)
        for shift in np.exp(_LN_SHIFTS):
            total += shift ** (1 + exponent) * self.solve(shift, vector)
        return -math.sin(math.pi * exponent) / math.pi * _STEP * total
