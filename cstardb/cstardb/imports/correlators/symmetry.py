"""Judges from the data whether C(T − t) = C(t), or −C(t), or neither."""

import math
from collections.abc import Sequence

import numpy as np

from cstardb.imports.correlators.series import Series

SIGNS = {"even": 1, "odd": -1}

# Errors come from so few bins that autocorrelation hardly shrinks them.
_BINS = 20
# The chance that noise makes one time slice contradict a true symmetry.
_FALSE_ALARM = 1e-5
# As shares of |C(t)| + |C(T − t)|.
_NEGLIGIBLE, _ROUGHLY_EQUAL = 0.005, 0.1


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
