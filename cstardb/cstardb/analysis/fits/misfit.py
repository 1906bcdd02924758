"""Tells a correlator that the model of the fits does not suit from one that is merely very precise.

χ² alone cannot: with small enough errors, the faintest third state makes it huge.
"""

import math
from collections.abc import Callable

import numpy as np

from cstardb.analysis.fits.correlator import MIRRORS, Correlator, Window
from cstardb.analysis.fits.least_squares import TwoStates
from cstardb.analysis.statistics.gamma import Goodness, error_of
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.unavailable import UnavailableError

POOR_P = 0.001
# Of χ² over what is expected. Chance reaches the first only on a short history, and the second never.
SUSPECT, FAR_TOO_LARGE = 10, 100
# In units of τ_int. On a shorter history, only a χ² that is far too large is believed.
_LONG_HISTORY = 60
# Relative. What further states leave over after a fit of two to the last slices is smaller.
_LARGEST_MISS = 1e-3
_SLICES_FOR_OSCILLATION = 8
# In standard errors.
_CLEAR_SLICE, _CLEAR_MASS = 5, 2
_OWN_FIT = "fit it yourself in Python, from `Catalogue.correlator`"


def excess(goodness: Goodness) -> float:
    """How many times too large χ² is. It is 1 where chance explains it."""
    if goodness.p_value is None or goodness.p_value >= POOR_P:
        return 1.0
    return max(goodness.chi2 / goodness.chi2_expected, 1.0) if goodness.chi2_expected else math.inf


def require_its_symmetry(
    correlator: Correlator, mass: Quantity, goodness: Callable[[Correlator], Goodness]
) -> None:
    """The symmetries differ near T/2, so `goodness` is that of a fit up to there."""
    if not correlator.is_imported or correlator.last_signal < correlator.shape.centre - 1:
        return
    # A constant can pass for the flat bottom of a cosh.
    is_massless = not correlator.shape.mirror and mass.value < _CLEAR_MASS * error_of(mass)
    if math.isinf(own := excess(goodness(correlator))) or not _is_telling(correlator, own, is_massless):
        return
    others = {name: excess(goodness(other)) for name, other in correlator.with_other_symmetries().items()}
    if others[best := min(others, key=others.__getitem__)] <= max(own / FAR_TOO_LARGE, 1):
        stored = next(name for name, mirror in MIRRORS.items() if mirror == correlator.shape.mirror)
        raise _refusal(
            correlator,
            own,
            f"it is stored with the symmetry {stored}, but {best} describes it. "
            f"Import it with --symmetry {best} --again",
        )


def require_no_oscillation(
    correlator: Correlator, mass: Quantity, window: Window, goodness: Goodness
) -> None:
    if _is_telling(correlator, excess(goodness)) and (
        changes_sign(correlator) or _zigzags(correlator, mass.value, window)
    ):
        raise _refusal(correlator, excess(goodness), oscillation(correlator))


def require_a_near_miss(correlator: Correlator, window: Window, goodness: Goodness) -> None:
    if excess(goodness) < FAR_TOO_LARGE:
        return
    relative = np.diag(1 / correlator.values[window[0] : window[1] + 1])
    fits = TwoStates(correlator, window, relative, 1.0).fits
    if (miss := np.abs(fits.residuals[fits.best]).max()) > _LARGEST_MISS:
        raise _refusal(
            correlator,
            excess(goodness),
            f"two states miss it by {miss:.2%} in the window {window[0]}-{window[1]}. It may have a wrong slice, a "
            f"shifted source, or states of another shape. Give a --window, or {_OWN_FIT}",
        )


def changes_sign(correlator: Correlator) -> bool:
    """Whether that ends its signal, and not the noise."""
    after, values = correlator.last_signal + 1, correlator.values
    return (
        correlator.start < after <= correlator.end
        and -np.sign(values[correlator.start]) * values[after] > _CLEAR_SLICE * correlator.errors[after]
    )


def oscillation(correlator: Correlator) -> str:
    what = (
        f"changes its sign at t = {correlator.last_signal + 1}"
        if changes_sign(correlator)
        else "oscillates in t"
    )
    return f"it {what}, as with the alternating states of staggered quarks. The fits have no such state, so {_OWN_FIT}"


def _is_telling(correlator: Correlator, times: float, is_suspect: bool = False) -> bool:
    is_long = len(correlator.shares) >= _LONG_HISTORY * correlator.covariance.tau_int
    return times >= FAR_TOO_LARGE or (is_long and (is_suspect or times >= SUSPECT))


def _zigzags(correlator: Correlator, mass: float, window: Window) -> bool:
    """Third differences of the logarithm remove what is smooth. The sharp bottom of a heavy cosh is divided out."""
    start = max(correlator.start, min(window[0], window[1] + 1 - _SLICES_FOR_OSCILLATION))
    inside = slice(start, min(start + _SLICES_FOR_OSCILLATION, window[1] + 1))
    values = np.abs(correlator.values[inside])
    third = np.diff(np.eye(len(values)), 3, axis=0)
    (curve,), _ = correlator.shape.curves(np.array([mass]), np.arange(inside.start, inside.stop, 1.0))
    differences, gradients = third @ np.log(values / curve), third / values
    variances = np.diag(gradients @ correlator.covariance.matrix[inside, inside] @ gradients.T)
    alternate = len(differences) > 2 and (differences[1:] * differences[:-1] < 0).all()
    return bool(alternate and (differences**2 > variances).all())


def _refusal(correlator: Correlator, times: float, cause: str) -> UnavailableError:
    symptom = f"a χ² {times:,.0f} times too large" if times >= SUSPECT else "a mass of zero"
    return UnavailableError(f"the fit of {correlator.name} fails, with {symptom}: {cause}")
