"""Fits one window to a single state, or to two states for many values of the gap between them at once.

The amplitudes enter linearly and are solved for. Gauss–Newton steps then move the mass alone.
"""

import math

import numpy as np
from scipy.optimize import brentq

from cstardb.analysis.fits.correlator import Correlator, Window
from cstardb.analysis.statistics.chains import Values
from cstardb.analysis.statistics.covariance import Goodness

_MOST_STEPS = 200
_LARGEST_STEP = 0.3
# A fit whose χ² is this many times the best one's counts for nothing, and need not settle.
_HOPELESS = 3


class Fits:
    """Each array has a row for each gap, or just one. χ² is the squared norm of `weights` @ (data − model)."""

    def __init__(
        self,
        correlator: Correlator,
        window: Window,
        weights: Values,
        gaps: Values | None = None,
        tolerance: float = 1e-13,
    ) -> None:
        self._correlator, self._weights, self.window, self.gaps = correlator, weights, window, gaps
        self._inside = slice(window[0], window[1] + 1)
        self._times = np.arange(window[0], window[1] + 1.0)
        self.masses = np.full(1 if gaps is None else len(gaps), _first_guess(correlator, window))
        self.has_converged = False
        for _ in range(_MOST_STEPS):
            self._solve_for_amplitudes()
            steps = (self._response[:, -1] * self.residuals).sum(axis=1) / self.masses
            if np.abs(steps[self.chi2 <= _HOPELESS * self.chi2.min()]).max(initial=0) < tolerance:
                self.has_converged = bool(np.isfinite(self.chi2).all())
                break
            self.masses = self.masses * (1 + steps.clip(-_LARGEST_STEP, _LARGEST_STEP))

    @property
    def best(self) -> int:
        return int(self.chi2.argmin())

    @property
    def amplitudes(self) -> Values:
        """Of the ground state, at t = 0."""
        return np.asarray(self._amplitudes[:, 0] * np.exp(self.masses * self._times[0]))

    @property
    def mass_gradients(self) -> Values:
        return self.by_slice(self._response[:, -1])

    @property
    def amplitude_gradients(self) -> Values:
        relative = self._response[:, 0] / self._amplitudes[:, :1] + self._times[0] * self._response[:, -1]
        return self.by_slice(self.amplitudes[:, None] * relative)

    def by_slice(self, weighted: Values) -> Values:
        """Turns derivatives by the weighted data of the window into those by all slices."""
        gradients = np.zeros((len(weighted), len(self._correlator.values)))
        gradients[:, self._inside] = weighted @ self._weights
        return gradients

    def goodness(self, inflation: float = 1.0) -> Goodness:
        """Of the best fit. Its gap counts as fitted too."""
        jacobian, covariance = self._jacobian[self.best], self._correlator.covariance
        if self.gaps is not None:
            excited = self.masses[[self.best]] + self.gaps[self.best]
            slope = self._weights @ self._correlator.shape.curves(excited, self._times)[1][0]
            jacobian = np.column_stack([jacobian, slope])
        matrix = self._weights @ covariance.matrix[self._inside, self._inside] @ self._weights.T
        return Goodness.of(
            self.residuals[self.best], jacobian, covariance._replace(matrix=inflation * matrix)
        )

    def _solve_for_amplitudes(self) -> None:
        levels = [self.masses] if self.gaps is None else [self.masses, self.masses + self.gaps]
        states = [self._correlator.shape.curves(masses, self._times) for masses in levels]
        curves, slopes = (self._weights @ np.stack(own, axis=-1) for own in zip(*states, strict=True))
        data, inverse = self._weights @ self._correlator.values[self._inside], _pseudo_inverse(curves)
        amplitudes = (inverse @ data)[..., None]
        # The normal equations lose digits, which a second pass brings back.
        amplitudes += inverse @ (data[:, None] - curves @ amplitudes)
        self._amplitudes, self.residuals = amplitudes[..., 0], data - (curves @ amplitudes)[..., 0]
        self.chi2 = np.nan_to_num((self.residuals**2).sum(axis=1), nan=np.inf, posinf=np.inf)
        self._jacobian = np.concatenate([curves, slopes @ amplitudes], axis=-1)
        self._response = _pseudo_inverse(self._jacobian)


def _pseudo_inverse(matrices: Values) -> Values:
    """Many times faster than numpy's, for such small ones."""
    norms = np.maximum(np.linalg.norm(matrices, axis=1, keepdims=True), 1e-150)
    scaled = matrices / norms
    normal = scaled.mT @ scaled + 1e-15 * np.eye(matrices.shape[-1])
    return np.asarray(np.linalg.solve(normal, scaled.mT) / norms.mT)


def _first_guess(correlator: Correlator, window: Window) -> float:
    """The mass of the one state that goes through both ends of the window."""
    times, (first, last) = np.array(window, float), correlator.values[list(window)]

    def excess(mass: float) -> float:
        ((start, end),), _ = correlator.shape.curves(np.array([mass]), times)
        return math.log(max(end / start, 1e-320)) - math.log(last / first)

    return float(brentq(excess, 1e-7, 1e3)) if excess(1e-7) > 0 else 1e-7
