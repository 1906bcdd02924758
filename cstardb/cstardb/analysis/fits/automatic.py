"""The ground state without a given window.

On a fine lattice, no window is both free of excited states and precise. So two states are fitted, from a
little after the first start at which two suffice. The result is the mean over a few such starts, and its spread
over the starts and the gaps is the systematic error.

Partners, such as the two kaons, get the same windows and weights. Their common noise then cancels in the splitting.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from cstardb.analysis.fits import least_squares, misfit
from cstardb.analysis.fits.correlator import Correlator
from cstardb.analysis.fits.least_squares import PARAMETERS, Average, GroundState, TwoStates
from cstardb.analysis.statistics.gamma import Goodness
from cstardb.analysis.statistics.quantity import Quantity, Values
from cstardb.analysis.unavailable import UnavailableError

_ACCEPTABLE_P = 0.05
_LOOK = 3
# What the first `_LOOK` slices of a window may add to χ², in units of what they are expected to add.
_ACCEPTABLE_EXCESS = 1.5
_STARTS = 3
_FEWEST_POINTS = PARAMETERS + 2
_SHORTEST_FOR_TWO_STATES = 8
# Of degrees of freedom to independent measurements. With fewer measurements the fits are uncorrelated.
_MOST_FREEDOM = 0.3
# Added to the diagonal of the correlation matrix, so that no direction without noise gets an endless weight.
_SHRINKAGE = 1e-4
# In errors of the fit to the last quarter of the slices.
_FAR_FROM_PLATEAU = 2
_HOPELESS = Goodness(math.inf, 0, 0)


def ground_states(partners: Sequence[Correlator], source: str) -> list[GroundState]:
    """`source` names the systematic error. Results that share it move together."""
    shortest = min(partners, key=lambda correlator: correlator.last_signal)
    start = max(correlator.start for correlator in partners)
    if (last := shortest.last_signal) <= start:
        if misfit.changes_sign(shortest):
            raise UnavailableError(f"the fit of {shortest.name} fails: {misfit.oscillation(shortest)}")
        raise UnavailableError(f"the correlator of {shortest.name} is lost in noise from t = {last + 1} on")
    if last + 1 - start < _SHORTEST_FOR_TWO_STATES:
        return _one_state_each(partners, last, source)
    latest, weights = last + 1 - _FEWEST_POINTS, _Weights(partners, start, last)

    @cache
    def fit(correlator: Correlator, first: int) -> TwoStates:
        least_squares.require_fall(correlator, (first, last))
        return TwoStates(correlator, (first, last), *weights.of(correlator, first))

    def goodness(correlator: Correlator, first: int) -> Goodness:
        return fit(correlator, first).goodness if correlator.falls(first, last) else _HOPELESS

    enough = max(_where_two_states_suffice(partial(goodness, c), start, latest) for c in partners)
    # A third state can hide below the noise of χ² and still shift the mass by its error.
    first = min(max(enough + max(2, round(enough / 4)), round(last / 5)), latest)
    starts = range(first, min(first + _STARTS, latest + 1))
    states = []
    for correlator in partners:
        tried = [fit(correlator, t) for t in range(start, starts.stop) if correlator.falls(t, last)]
        scan = least_squares.scan(correlator, last) + [
            least_squares.scan_entry(correlator, x.fits, *x.mass[:2], x.goodness) for x in tried
        ]
        chosen = [fit(correlator, t) for t in starts]
        quality, window = chosen[0].goodness, (first, last)
        mass = _mean(correlator, [x.mass for x in chosen], source)
        amplitude = _mean(correlator, [x.amplitude for x in chosen], source)
        misfit.require_its_symmetry(
            correlator, mass, partial(goodness, first=min(max(last // 3, start), latest))
        )
        misfit.require_no_oscillation(correlator, mass, window, quality)
        misfit.require_a_near_miss(correlator, window, quality)
        excess, has_no_margin = misfit.excess(quality), first - enough < 2
        earlier = next(x for x in tried if x.fits.window[0] >= first - _LOOK)
        lacks_a_state = max(excess, misfit.excess(earlier.goodness) if has_no_margin else 1) >= misfit.SUSPECT
        reach = last / max(first - earlier.fits.window[0], 1) if lacks_a_state else 0
        mass = _widened(mass, reach * (mass.value - earlier.mass.value), source, excess)
        amplitude = _widened(amplitude, reach * (amplitude.value - earlier.amplitude.value), source, excess)
        more = {"states": 2, "correlated": weights.are_correlated(first), "gap": chosen[0].gap, "scan": scan}
        doubt = least_squares.doubt_of(quality, misfit.POOR_P) or (
            "cannot exclude excited states: two states describe only the very last slices"
            if has_no_margin
            else _doubt_about_the_plateau(mass.value, scan, last)
        )
        states.append(GroundState(mass, amplitude, window, quality, doubt, more))
    return states


def _where_two_states_suffice(goodness: Callable[[int], Goodness], start: int, latest: int) -> int:
    """The noise of later slices can spoil many windows alike, and a later start is no cure for that."""
    for first in range(start, latest):
        whole = goodness(first)
        if (whole.p_value or 0) >= _ACCEPTABLE_P:
            return first
        # A third state that was hardly seen some slices ago has decayed by now.
        if first - _LOOK >= start and (goodness(first - _LOOK).p_value or 0) >= misfit.POOR_P:
            return first
        rest = goodness(min(first + _LOOK, latest))
        if abs(whole.chi2 - rest.chi2) < _ACCEPTABLE_EXCESS * (whole.chi2_expected - rest.chi2_expected):
            return first
    return latest


class _Weights:
    """From the covariance at equal Monte Carlo times, which a history tells far better than the full one."""

    def __init__(self, partners: Sequence[Correlator], start: int, last: int) -> None:
        relative = [c.shares[:, start : last + 1] / c.values[start : last + 1] for c in partners]
        matrix = sum((x.T @ x for x in relative), 1e-20 * np.eye(last + 1 - start))
        self._start = start
        self._matrix, self._last = matrix + _SHRINKAGE * np.diag(matrix.diagonal()), last
        self._independent = min(len(c.shares) / c.covariance.tau_int for c in partners)

    def are_correlated(self, first: int) -> bool:
        return self._freedom(first) <= _MOST_FREEDOM

    def of(self, correlator: Correlator, first: int) -> tuple[Values, float]:
        """With the factor that makes up for their being taken from the same data."""
        skipped = first - self._start
        matrix, values = self._matrix[skipped:, skipped:], correlator.values[first : self._last + 1]
        if not self.are_correlated(first):
            return np.diag(1 / (np.sqrt(matrix.diagonal()) * values)), 1.0
        inverse = solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)
        return inverse / values, 1 / (1 - self._freedom(first))

    def _freedom(self, first: int) -> float:
        return (self._last + 1 - first - PARAMETERS) / self._independent


def _mean(correlator: Correlator, averages: Sequence[Average], source: str) -> Quantity:
    values, gradients, variances = map(np.array, zip(*averages, strict=True))
    spread = math.copysign(math.sqrt(values.var() + variances.mean()), values.mean())
    return replace(correlator.quantity(values.mean(), gradients.mean(axis=0)), systematic={source: spread})


def _widened(result: Quantity, drift: float, source: str, excess: float = 1) -> Quantity:
    """Where χ² shows a state that the fit lacks, the result still moves with the start of the window.

    `drift` is how far it would go at that pace if the signal lasted twice as long.
    """
    spread = math.hypot(
        result.systematic.get(source, 0), drift, math.sqrt((excess - 1) * result.naive_variance)
    )
    return replace(result, systematic={source: math.copysign(spread, result.value)})


def _doubt_about_the_plateau(mass: float, scan: list[dict[str, Any]], last: int) -> str | None:
    late = next((x for x in scan if x["states"] == 1 and x["first"] >= 3 * last // 4), None)
    if late is None or abs(late["mass"] - mass) <= _FAR_FROM_PLATEAU * late["error"]:
        return None
    return (
        f"cannot exclude excited states: there is no plateau even from t = {late['first']} on, "
        "so the mass rests on the assumption of two states"
    )


def _one_state_each(partners: Sequence[Correlator], last: int, source: str) -> list[GroundState]:
    """From one slice after the first acceptable start, or else through the last two points."""
    scans = [least_squares.scan(correlator, last) for correlator in partners]
    firsts = (
        next((min(x["first"] + 1, last - 2) for x in scan if (x["p_value"] or 0) >= _ACCEPTABLE_P), last - 1)
        for scan in scans
    )
    window, too_few = (max(firsts), last), "cannot exclude excited states: too few slices have a signal"
    states = []
    for correlator, scan in zip(partners, scans, strict=True):
        state = least_squares.in_window(correlator, window)
        if window[0] > correlator.start and correlator.falls(window[0] - 1, last):
            state = _judged_by_one_more_slice(state, correlator, source)
        states.append(replace(state, doubt=state.doubt or too_few, more=state.more | {"scan": scan}))
    return states


def _judged_by_one_more_slice(state: GroundState, correlator: Correlator, source: str) -> GroundState:
    """The last two or three slices alone can hardly show a further state."""
    first, last = window = state.window[0] - 1, state.window[1]

    def goodness(own: Correlator) -> Goodness:
        try:
            return least_squares.in_window(own, window).goodness
        except UnavailableError:
            return _HOPELESS

    misfit.require_its_symmetry(correlator, state.mass, goodness)
    misfit.require_no_oscillation(correlator, state.mass, window, quality := goodness(correlator))
    if misfit.excess(quality) == 1:
        return state
    earlier = least_squares.in_window(correlator, (first, last - 1))
    return replace(
        state,
        mass=_widened(state.mass, last * (state.mass - earlier.mass).value, source),
        amplitude=_widened(state.amplitude, last * (state.amplitude - earlier.amplitude).value, source),
    )
