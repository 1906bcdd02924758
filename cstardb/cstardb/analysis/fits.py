"""The mass from a pseudoscalar correlator: effective masses, and a fit of a cosh or a sinh in a window.

The fit is uncorrelated, since a covariance matrix from a short history cannot be inverted safely. The
correlations still enter its error, and its p-value through the χ² that is expected of such a fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyerrors import Obs
from scipy.optimize import brentq, least_squares
from scipy.special import gammaincc

from cstardb.analysis.averages import UnavailableError
from cstardb.analysis.gamma import Values, error_of, linear

Window = tuple[int, int]

_SIGNAL_TO_NOISE = 2.0
_ACCEPTABLE_P = 0.1


@dataclass(frozen=True)
class Fit:
    mass: Obs
    window: Window
    chi2: float
    chi2_expected: float
    p_value: float | None
    """None for a window of two points, which leaves nothing to test."""


class Correlator:
    """Folded about T/2, so it has the times 0 to T/2. With a `wall`, it falls as a sinh to zero at that time."""

    def __init__(self, name: str, points: Sequence[Obs], wall: int | None = None) -> None:
        self.name, self._points, self._half, self._wall = name, points, len(points) - 1, wall
        self._values = np.array([point.value for point in points])
        self._errors = np.maximum([error_of(point) for point in points], 1e-13 * np.abs(self._values))
        fluctuations = np.array(
            [np.concatenate([point.deltas[chain] for chain in point.names]) for point in points]
        )
        scaled = fluctuations / np.maximum(np.linalg.norm(fluctuations, axis=1, keepdims=True), 1e-300)
        self._correlation = scaled @ scaled.T
        lost = np.flatnonzero(~(self._values > _SIGNAL_TO_NOISE * self._errors)[1:])
        self._last_signal = int(lost[0]) if lost.size else self._half

    def effective_masses(self) -> dict[float, Obs]:
        """At t + ½: the mass whose cosh has the ratio of the points t and t + 1."""
        pairs = (t for t in range(self._last_signal) if self._falls(t, t + 1))
        return {t + 0.5: self._fit((t, t + 1)).mass for t in pairs}

    def fit(self, window: Window | None) -> Fit:
        """Without a window: up to where the signal ends, from one slice after the first acceptable start."""
        if window:
            if not 0 <= window[0] < window[1] <= self._half:
                raise UnavailableError(
                    f"the fit window of {self.name} must lie within 0-{self._half} and hold two points"
                )
            return self._fit(window)
        last = self._last_signal
        if last < 2:
            raise UnavailableError(f"the correlator of {self.name} is lost in noise from t = {last + 1} on")
        for first in range(1, last - 1):
            if (self._fit((first, last)).p_value or 0) >= _ACCEPTABLE_P:
                # An excited state can hide below the noise of χ² and still shift the mass by its error.
                return self._fit((min(first + 1, last - 2), last))
        return self._fit((last - 1, last))

    def _falls(self, first: int, last: int) -> bool:
        """Faster than it would without any mass."""
        massless = (self._wall - last) / (self._wall - first) if self._wall else 1
        return bool(massless * self._values[first] > self._values[last] > 0)

    def _fit(self, window: Window) -> Fit:
        inside = slice(window[0], window[1] + 1)
        times, values, errors = (
            np.arange(self._half + 1.0)[inside],
            self._values[inside],
            self._errors[inside],
        )
        if not self._falls(*window):
            raise UnavailableError(
                f"the fit of {self.name} fails: its correlator does not fall from t = {window[0]} to {window[1]}"
            )
        distances = (self._wall or self._half) - times

        def ln_shape(mass: float) -> Values:
            """Normalised at the first point, so that no cosh overflows."""
            x = max(abs(mass), 1e-100) * distances
            logarithms: Values = x + np.log(-np.expm1(-2 * x) if self._wall else 1 + np.exp(-2 * x))
            return logarithms - float(logarithms[0])

        def model(parameters: Values) -> Values:
            scaled: Values = np.exp(parameters[0] + ln_shape(parameters[1])) / errors
            return scaled

        def jacobian(parameters: Values) -> Values:
            slopes = distances * np.tanh(parameters[1] * distances) ** (-1 if self._wall else 1)
            return np.stack([model(parameters), model(parameters) * (slopes - slopes[0])], axis=1)

        guess = brentq(lambda mass: ln_shape(mass)[-1] - math.log(values[-1] / values[0]), 0, 1e3)
        found = least_squares(
            lambda p: model(p) - values / errors,
            [math.log(values[0]), guess],
            jacobian,
            method="lm",
            xtol=1e-13,
        )
        if not (found.success and found.x[1] > 0):
            raise UnavailableError(
                f"the fit of {self.name} in the window {window[0]}-{window[1]} does not converge"
            )
        response = np.linalg.pinv(jacobian(found.x))
        mass = linear(found.x[1], response[1] / errors, self._points[inside])
        rest = np.eye(len(times)) - jacobian(found.x) @ response
        spread = rest @ self._correlation[inside, inside] @ rest
        chi2, expected = 2 * float(found.cost), float(np.trace(spread))
        if len(times) == 2 or expected < 1e-12:
            return Fit(mass, window, chi2, 0.0, None)
        # χ² is a weighted sum of squares; match its mean and variance to a scaled χ² distribution.
        scale = float(np.sum(spread**2)) / expected
        return Fit(mass, window, chi2, expected, float(gammaincc(expected / scale / 2, chi2 / scale / 2)))
