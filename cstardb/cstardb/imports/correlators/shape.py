"""Judges the shape of a correlator from its data: its symmetry about T/2, and where its sources are."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cstardb.imports.correlators.series import Series

SIGNS = {"even": 1, "odd": -1}

# Errors come from so few bins that autocorrelation hardly shrinks them.
_BINS = 20
# The chance that noise makes one time slice contradict a true symmetry.
_FALSE_ALARM = 1e-5
# As shares of |C(t)| + |C(T − t)|.
_NEGLIGIBLE, _ROUGHLY_EQUAL = 0.005, 0.1
# The noise of a short, autocorrelated history can fake a smaller asymmetry.
GROSS = 0.3

# As a share of C(t) ± C(T − t), in the norm, which the precise slices dominate.
_ROUGHLY_SYMMETRIC = 0.15
_FEWEST_OF_A_SOURCE = 5
_MOST_COMPARED = 50_000
# In 1 − cos of the angle between two shapes. A shift must remove at least this much, and all but an eighth.
# Noise can move a smooth hump, but not the cusp at a source.
_MISFIT_OF_A_CUSP, _MISFIT_OF_A_HUMP, _GAIN = 0.005, 0.05, 8
# Over two slices. Anything steeper is the edge of a window.
_STEEPEST_FALL = 1e-3
_FEWEST_FOR_A_SIGN = 4
# Of the ground state's amplitude. With a larger excited state, two could mimic any smooth hump.
_MOST_OF_A_WALL = 0.75


def binned(series: Sequence[Series], extent: int) -> np.ndarray:
    """[bin][t], with NaN at the times that they lack. They come in the order of their chains."""
    values = np.array([np.frombuffer(own.values) for own in series])
    configurations = [(own.replica, own.number) for own in series]
    starts = [n for n, key in enumerate(configurations) if n == 0 or key != configurations[n - 1]]
    edges = [int(part[0]) for part in np.array_split(starts, min(_BINS, len(starts)))]
    bins = np.full((len(edges), extent), np.nan)
    bins[:, series[0].first : series[0].last + 1] = [x.mean(axis=0) for x in np.split(values, edges[1:])]
    return bins


class Evidence:
    def __init__(self, bins: np.ndarray) -> None:
        times = np.arange(1, (bins.shape[1] + 1) // 2)
        times = times[np.isfinite(bins[0, times] + bins[0, -times])]
        self._forward, self._backward = bins[:, times], bins[:, -times]
        self._size = np.abs(self._forward.mean(axis=0)) + np.abs(self._backward.mean(axis=0))

    def clear_symmetry(self) -> str:
        return next((name for name in SIGNS if self._shows(name)), "none")

    def contradicts(self, symmetry: str, by: float = _NEGLIGIBLE) -> bool:
        return self.violates(symmetry, by) or self.clear_symmetry() not in (symmetry, "none")

    def _difference(self, symmetry: str) -> tuple[np.ndarray, np.ndarray]:
        """Its modulus and its error, which is 0 if there is only one configuration."""
        bins = self._forward - SIGNS[symmetry] * self._backward
        error = bins.std(axis=0, ddof=1) / math.sqrt(len(bins)) if len(bins) > 1 else np.zeros(bins.shape[1])
        return np.abs(bins.mean(axis=0)), error

    def violates(self, symmetry: str, by: float = _NEGLIGIBLE) -> bool:
        if not (freedom := len(self._forward) - 1):
            return False
        # A little above the quantile of Student's t, whose tails are long where the bins are few.
        sigmas = math.sqrt(freedom * (_FALSE_ALARM ** (-2 / freedom) - 1))
        difference, error = self._difference(symmetry)
        return bool(((difference > sigmas * error) & (difference > by * self._size)).any())

    def _shows(self, symmetry: str) -> bool:
        difference, error = self._difference(symmetry)
        # From few bins, an error may come out far too small. Those of three neighbours will not all do so.
        error = np.maximum(error, np.maximum(np.r_[error[1:], 0][: len(error)], np.r_[0, error][:-1]))
        has_signal = self._size > 10 * error
        agrees = difference < _ROUGHLY_EQUAL * self._size + 4 * error
        return bool(has_signal.any() and agrees[has_signal].all()) and not self.violates(symmetry)


class Unshifted(NamedTuple):
    series: Sequence[Series]
    cause: str
    is_by_symmetry: bool = False


def find_unshifted(series: Sequence[Series], extent: int) -> Iterator[Unshifted]:
    """Those whose t counts from the lattice's origin. All have the same times, and come in the order of their chains.

    A0, three-point functions and those of the Schrödinger functional may peak anywhere. So a peak alone proves nothing.
    """
    by_source = defaultdict(list)
    for own in series:
        by_source[own.source].append(own)
    sources = [own for own in by_source.values() if _FEWEST_OF_A_SOURCE <= len(own) < len(series)]
    sample = series[:: -1 - len(series) // _MOST_COMPARED]
    if found := _peaking_elsewhere(sample, extent) or _lying_elsewhere(sources, extent):
        yield found
    if len(series[0].values) != extent:
        return
    for group in (*sources, series):
        if centre := _centre(binned(group, extent)):
            yield Unshifted(
                group, f"it is {centre[1]} about t = {centre[0]}, as if its source were there", True
            )


def _peaking_elsewhere(series: Sequence[Series], extent: int) -> Unshifted | None:
    """A source is out of place if a shift gives it the shape of the others."""
    series = [own for own in series if any(own.values)]
    if len(series) < 2:
        return None
    values, rows = np.array([np.frombuffer(own.values) for own in series]), np.arange(len(series))
    length, shapes = values.shape[1], np.abs(values) / np.abs(values).max(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    spectra, typical = np.fft.rfft(shapes), shapes[0]
    for _ in range(2):
        misfits = 1 - np.fft.irfft(spectra * np.fft.rfft(typical).conj(), length) / np.linalg.norm(typical)
        shifts, peak = misfits.argmin(axis=1), typical.argmax()
        typical = shapes[rows[:, None], (shifts[:, None] + np.arange(length)) % length].mean(axis=0)
    peaks = (peak + shifts) % length
    # Mere noise peaks anywhere too, but with either sign.
    if abs(np.sign(values[rows, peaks]).mean()) < 0.8:
        return None
    least = misfits.min(axis=1)
    has_cusp = _decays(np.roll(typical, -typical.argmax())[np.newaxis, : length // 2 + 1], at_once=True)
    allowed = np.maximum(
        _MISFIT_OF_A_CUSP if has_cusp else _MISFIT_OF_A_HUMP, _GAIN * np.maximum(least, np.median(least))
    )
    usual = int((shifts == np.bincount(shifts).argmax()).argmax())
    if not (others := np.flatnonzero(misfits[:, shifts[usual]] > allowed)).size:
        return None
    times = series[0].first + peaks
    nearest = min((usual, *others), key=lambda n: min(times[n], extent - times[n]))
    if not (wrong := np.flatnonzero(misfits[:, shifts[nearest]] > allowed)).size:
        return None
    moved = [series[n] for n in wrong[::-1]]
    return _at_different_times(moved, times[wrong[-1]], series[nearest], times[nearest])


def _lying_elsewhere(sources: Sequence[Sequence[Series]], extent: int) -> Unshifted | None:
    """Near a boundary, sources differ in their shapes too. It is enough that their signals hardly overlap."""
    clear = []
    for group in sources:
        bins = np.nan_to_num(binned(group, extent))
        size = np.abs(bins.mean(axis=0))
        if size[peak := int(size.argmax())] > 8 * bins[:, peak].std(ddof=1) / np.sqrt(len(bins)):
            clear.append((peak, size / np.linalg.norm(size), group))
    clear.sort(key=lambda entry: min(entry[0], extent - entry[0]))
    for peak, shape, group in clear[1:]:
        if shape @ clear[0][1] < 0.5:
            return _at_different_times(group, peak, clear[0][2][0], clear[0][0])
    return None


def _at_different_times(moved: Sequence[Series], time: int, other: Series, its_time: int) -> Unshifted:
    peaks = f"{moved[0].title} at t = {time}, and {other.title} at t = {its_time}"
    return Unshifted(moved, f"its sources peak at different times: {peaks}")


def _centre(bins: np.ndarray) -> tuple[int, str] | None:
    """The time other than 0 about which it is even or odd as a two-point function is, and which of the two."""
    mean, extent = bins.mean(axis=0), bins.shape[1]
    times, peak, reach = np.arange(1, (extent + 1) // 2), int(np.abs(mean).argmax()), max(2, extent // 10)

    def asymmetry(centre: int, symmetry: str) -> float:
        forward, backward = mean[(centre + times) % extent], SIGNS[symmetry] * mean[centre - times]
        return float(np.linalg.norm(forward - backward) / (np.linalg.norm(forward + backward) or np.nan))

    candidates = {
        (centre, symmetry): found
        for symmetry in SIGNS
        for centre in (t % extent for t in range(peak - reach, peak + reach + 1))
        if (found := asymmetry(centre, symmetry)) < _ROUGHLY_SYMMETRIC
    }
    if not candidates:
        return None
    centre, symmetry = min(candidates, key=lambda key: (candidates[key], key[0]))
    # What is symmetric about T/2 is so about 0 too. Any other shift has to improve on that.
    if centre == 0 or (
        2 * centre != extent and any(asymmetry(0, x) <= 3 * candidates[centre, symmetry] for x in SIGNS)
    ):
        return None
    bins = np.roll(bins, -centre, axis=1)
    if Evidence(bins).violates(symmetry, by=0.1):
        return None
    folded = (bins + SIGNS[symmetry] * np.roll(bins[:, ::-1], 1, axis=1))[
        :, : (extent + 1 + (symmetry == "even")) // 2
    ]
    if _decays(folded, at_once=symmetry == "even"):
        return centre, symmetry
    # Just after the origin, a round top may be a three-point function with a near sink.
    is_round = centre not in (2, 3) and _decays(folded, at_once=False) and _is_two_states(folded, extent)
    return (centre, symmetry) if is_round else None


def _is_two_states(folded: np.ndarray, extent: int) -> bool:
    """Whether a cosh less a heavier one describes it. That is the round top at a wall source, which has no cusp."""
    from scipy.optimize import least_squares

    mean, times = folded.mean(axis=0), np.arange(folded.shape[1])
    size = mean / (top := mean[np.abs(mean).argmax()])
    error = (folded - np.outer(folded @ mean / (mean @ mean), mean)).std(axis=0) / np.sqrt(len(folded))
    margin = np.maximum(3 * error / abs(top), 0.02 * np.abs(size)) + 1e-3

    def misses(parameters: np.ndarray) -> np.ndarray:
        height, mass, share, gap = parameters
        light, heavy = (np.exp(-m * times) + np.exp(-m * (extent - times)) for m in (mass, mass + gap))
        return np.asarray((height * (light - share * heavy) - size) / margin)

    fit = least_squares(misses, (1, 0.3, 0.3, 0.5), bounds=((0, 0, 0, 0.1), (np.inf, 3, _MOST_OF_A_WALL, 3)))
    return bool(np.abs(fit.fun).max() < 1)


def _decays(bins: np.ndarray, at_once: bool) -> bool:
    """From its peak on. A three-point function is even about its middle too, but is flat there."""
    size = np.abs(mean := bins.mean(axis=0))
    # Noise that all slices share does not change the shape.
    error = (bins - np.outer(bins @ mean / (mean @ mean), mean)).std(axis=0) / np.sqrt(len(bins))
    least = 0.01 if len(bins) >= _FEWEST_OF_A_SOURCE else 0.1
    margin = np.maximum(3 * error, least * size) + least / 10 * size.max()
    # Every second slice, since staggered correlators oscillate.
    size, margin = size[(peak := size.argmax()) :: 2], margin[peak::2]
    low, high = np.log(np.maximum(size - margin, 1e-300)), np.log(size + margin)
    if (
        high.min() >= low[0]
        or size[1] < _STEEPEST_FALL * size[0]
        or (low > np.minimum.accumulate(high)).any()
    ):
        return False
    steepest = max((low[:-lag] - high[lag:]).max() / lag for lag in range(1, len(size)))
    return bool(not at_once or (peak < 2 and size[1] <= size[0] * np.exp(-2 / 3 * steepest)))


def jumps(rows: np.ndarray) -> bool:
    """Whether four slices change their sign in the middle, while their modulus goes on smoothly."""
    mean = rows.mean(axis=0) * (1, 1, -1, -1)
    is_clear = np.sign(mean[0]) * mean > 5 * rows.std(axis=0) / np.sqrt(len(rows))
    if len(rows) < _FEWEST_FOR_A_SIGN or not is_clear.all():
        return False
    return bool((np.abs(np.diff(np.log(np.abs(mean)), 2)) < np.log(2)).all())
