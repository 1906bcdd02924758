"""Uncorrelated fits of a single state: in a given window, for effective masses, and for a scan over windows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cstardb.analysis.fits.correlator import Correlator, Window
from cstardb.analysis.fits.least_squares import Fits
from cstardb.analysis.statistics.as_obs import error_by_pyerrors
from cstardb.analysis.statistics.chains import Values
from cstardb.analysis.statistics.covariance import Goodness
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.unavailable import UnavailableError

_POOR_P = 0.01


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
