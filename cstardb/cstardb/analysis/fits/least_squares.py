"""Fits of one state or of two in one window.

The amplitudes enter linearly and are solved for. Gauss–Newton steps then move the mass alone.
Fits of one state are uncorrelated. They serve a given window, effective masses, and the scan over windows.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from cstardb.analysis.fits.correlator import Correlator, Window
from cstardb.analysis.statistics.as_obs import error_by_pyerrors
from cstardb.analysis.statistics.gamma import Goodness
from cstardb.analysis.statistics.quantity import Quantity, Values
from cstardb.analysis.unavailable import UnavailableError

PARAMETERS = 4
"""Of a fit of two states."""

_MOST_STEPS = 200
_LARGEST_STEP = 0.3
# A fit whose χ² is this many times the best one's counts for nothing, and need not settle.
_HOPELESS = 3
_POOR_P = 0.01
# Over the slices with a signal, an excited state must fall by exp(−3.2) against the ground state to be seen.
_LEAST_DECAY = 3.2
_LARGEST_GAP = 2.5
_GAPS = 28
# So many gaps must lie in the valley of χ², or the range is narrowed to that valley.
_RESOLVING_GAPS = 6
_DEPTH_OF_VALLEY = 12
_MOST_NARROWINGS = 12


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


@dataclass(frozen=True)
class GroundState:
    mass: Quantity
    amplitude: Quantity
    window: Window
    goodness: Goodness
    doubt: str | None = None
    """The rest of a sentence about the fit."""
    more: dict[str, Any] = field(default_factory=lambda: {"states": 1, "correlated": False})

    @property
    def details(self) -> dict[str, Any]:
        return {"window": list(self.window)} | self.goodness._asdict() | self.more


def in_window(correlator: Correlator, window: Window) -> GroundState:
    if not correlator.first <= window[0] < window[1] < len(correlator.values):
        raise UnavailableError(
            f"the fit window of {correlator.name} must lie within {correlator.first}-{len(correlator.values) - 1} "
            "and hold two points"
        )
    inside = slice(window[0], window[1] + 1)
    # Any weights are valid. With these, a window has the value that it has in a user's own fit with pyerrors.
    errors = [error_by_pyerrors(correlator.chains, shares) for shares in correlator.shares.T[inside]]
    fits = _fit(correlator, window, np.maximum(errors, 1e-13 * np.abs(correlator.values[inside]) + 1e-150))
    goodness = fits.goodness()
    return GroundState(
        correlator.quantity(fits.masses[0], fits.mass_gradients[0]),
        correlator.quantity(fits.amplitudes[0], fits.amplitude_gradients[0]),
        window,
        goodness,
        doubt_of(goodness, _POOR_P),
    )


def effective_masses(correlator: Correlator) -> dict[float, Quantity]:
    """At t + ½: the mass of the one state that goes through the points t and t + 1."""
    starts = (t for t in range(correlator.last_signal) if correlator.falls(t, t + 1))
    found = {t + 0.5: _fit(correlator, (t, t + 1), np.abs(correlator.values[t : t + 2])) for t in starts}
    return {t: correlator.quantity(fits.masses[0], fits.mass_gradients[0]) for t, fits in found.items()}


def scan(correlator: Correlator, last: int) -> list[dict[str, Any]]:
    """The mass for each start of a window of at least three points."""
    entries = []
    for first in range(correlator.start, last - 1):
        try:
            fits = _fit(correlator, (first, last), correlator.errors[first : last + 1], tolerance=1e-6)
        except UnavailableError:
            continue
        entries.append(scan_entry(correlator, fits, fits.masses[0], fits.mass_gradients[0], fits.goodness()))
    return entries


def scan_entry(
    correlator: Correlator, fits: Fits, mass: float, gradient: Values, goodness: Goodness
) -> dict[str, Any]:
    return {
        "states": 1 if fits.gaps is None else 2,
        "first": fits.window[0],
        "mass": float(mass),
        "error": float(np.sqrt(abs(gradient @ correlator.covariance.matrix @ gradient))),
        "p_value": goodness.p_value,
    }


def require_fall(correlator: Correlator, window: Window) -> None:
    if not correlator.falls(*window):
        raise UnavailableError(
            f"the fit of {correlator.name} fails: its correlator does not fall from t = {window[0]} to {window[1]}"
        )


def _fit(correlator: Correlator, window: Window, errors: Values, tolerance: float = 1e-12) -> Fits:
    require_fall(correlator, window)
    fits = Fits(correlator, window, np.diag(1 / errors), tolerance=tolerance)
    if not fits.has_converged:
        raise UnavailableError(
            f"the fit of {correlator.name} in the window {window[0]}-{window[1]} does not converge"
        )
    return fits


def doubt_of(goodness: Goodness, poor_p: float) -> str | None:
    if (p_value := goodness.p_value) is None:
        return "has no test of its quality, so excited states may remain"
    return f"is poor: p = {p_value:.1g}" if p_value < poor_p else None


class Average(NamedTuple):
    value: float
    gradient: Values
    """By the slices of the correlator."""
    variance: float
    """Between the gaps."""


class TwoStates:
    """The fit of two states, averaged over the gap between them.

    Where the excited state is weak, χ² hardly depends on the gap, and a plain fit would run away. So each gap of
    a wide range counts with its likelihood exp(−χ²/2). That average is smooth in the data, and has an exact gradient.

    `inflation` is the factor by which fitting the weights to the same data makes their errors too small.
    """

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
