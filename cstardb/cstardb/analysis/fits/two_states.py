"""The fit of two states in one window, averaged over the gap between them.

Where the excited state is weak, χ² hardly depends on the gap, and a plain fit would run away. So each gap of
a wide range counts with its likelihood exp(−χ²/2). That average is smooth in the data, and has an exact gradient.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cstardb.analysis.fits.correlator import Correlator, Window
from cstardb.analysis.fits.least_squares import Fits
from cstardb.analysis.statistics.chains import Values

PARAMETERS = 4

# Over the slices with a signal, an excited state must fall by exp(−3.2) against the ground state to be seen.
_LEAST_DECAY = 3.2
_LARGEST_GAP = 2.5
_GAPS = 28
# So many gaps must lie in the valley of χ², or the range is narrowed to that valley.
_RESOLVING_GAPS = 6
_DEPTH_OF_VALLEY = 12
_MOST_NARROWINGS = 12


class Average(NamedTuple):
    value: float
    gradient: Values
    """By the slices of the correlator."""
    variance: float
    """Between the gaps."""


class TwoStates:
    """`inflation` is the factor by which fitting the weights to the same data makes their errors too small."""

    def __init__(self, correlator: Correlator, window: Window, weights: Values, inflation: float) -> None:
        gaps = np.geomspace(_LEAST_DECAY / window[1], _LARGEST_GAP, _GAPS)
        tolerance = 1e-3 * float(np.min(correlator.errors[1:] / np.abs(correlator.values[1:]).clip(1e-300)))
        for _ in range(_MOST_NARROWINGS):
            self.fits = fits = Fits(correlator, window, weights, gaps, max(tolerance, 1e-11))
            self.goodness = fits.goodness(inflation)
            # With other weights than the inverse covariance, χ² has this unit.
            self._unit = self.goodness.chi2_expected / (len(weights) - PARAMETERS)
            depth = max(_DEPTH_OF_VALLEY * self._unit, fits.chi2.min() / 10)
            valley = np.flatnonzero(fits.chi2 <= fits.chi2.min() + depth)
            if len(valley) >= _RESOLVING_GAPS:
                break
            gaps = np.geomspace(gaps[max(valley[0] - 1, 0)], gaps[min(valley[-1] + 1, _GAPS - 1)], _GAPS)
        self._likelihoods, self._inflation = softmax(-fits.chi2 / (2 * self._unit)), inflation

    @property
    def gap(self) -> float:
        return float(self._likelihoods @ np.asarray(self.fits.gaps))

    @property
    def mass(self) -> Average:
        return self._average(self.fits.masses, self.fits.mass_gradients)

    @property
    def amplitude(self) -> Average:
        return self._average(self.fits.amplitudes, self.fits.amplitude_gradients)

    def _average(self, values: Values, gradients: Values) -> Average:
        mean = float(self._likelihoods @ values)
        deviations = self._likelihoods * (values - mean)
        # The data move each fit, and through χ² also its likelihood.
        gradient = (
            self._likelihoods @ gradients - deviations @ self.fits.by_slice(self.fits.residuals) / self._unit
        )
        return Average(mean, self._inflation * gradient, float(deviations @ (values - mean)))
