"""Errors from pyerrors' Γ method (Wolff, hep-lat/0306017), and reasons to doubt them.

The variance of a result is the sum of share × share over all pairs of measurements that are correlated. That
sum does not care how far apart two neighbours lie. So the replicas are laid end to end and the holes are closed,
which adds only pairs whose products average to zero. For one even chain, this is the plain Γ method.

A weak coupling to a slow mode gives the autocorrelation function a long, low tail, and the Γ method stops summing
before it. Each point of the tail is lost in noise, but the overlap of the whole history with the mode is not.
Such a result gets the tail of Schaefer, Sommer and Virotta (arXiv:1009.5228).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from pyerrors import Obs
from scipy.fft import irfft, rfft
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaincc

from cstardb.analysis.statistics.quantity import Chains, Quantity, Values, common_grid, onto, union
from cstardb.errors import CstardbError

# In units of τ_int. In a shorter history the estimate of τ_int, and with it the error, tends to be too small.
_RELIABLE_LENGTH = 80
_REPLICA_AGREEMENT = 0.005
# In units of the width of the summation window. A shorter replica cannot tell the error of its own mean.
_SELF_CONTAINED_LENGTH = 5
_SHORTEST_FOR_TAIL = 12
# In units of a mode's τ_int. A shorter history may hide its coupling to that mode.
_TELLING_LENGTH = 20
# A mode that is not this many times slower than a result lies within that one's summation window.
_SLOWER = 4
# In measurements of the result. The tail of a faster mode adds little, and the result's own past is a blunt probe.
_SLOW, _SLOW_FOR_OWN_PAST = 6, 13
# In standard deviations of an overlap that is chance. Many modes may be tried, but a result has only one past.
_SIGNIFICANT, _SUGGESTIVE = 4, 2


@dataclass(frozen=True, eq=False)
class Mode:
    """Something that was measured along a chain."""

    name: str
    time: float
    """Its τ_int, in configuration numbers."""
    chains: Chains
    fluctuations: Values
    result_ids: tuple[int, ...] = ()
    configuration_ids: tuple[int, ...] = ()

    def along(self, chains: Chains) -> Values:
        """At other points of the same simulation. It is zero beyond its measurements."""
        own = self.chains.by_replica(self.fluctuations)
        return np.concatenate(
            [
                np.interp(numbers, self.chains.numbers[replica], own[replica], 0, 0)
                if replica in own
                else np.zeros(len(numbers))
                for replica, numbers in chains.numbers.items()
            ]
        )


@dataclass(frozen=True)
class Tail:
    given: float = 0.0
    """A decay time for every result, in the unit of τ_int."""
    modes: tuple[Mode, ...] = ()
    is_forced: bool = False
    """Whether the slowest mode counts even for a result that shows no coupling to it."""

    def modes_of(self, chains: Chains) -> list[Mode]:
        """The slowest first."""
        own = (mode for mode in self.modes if mode.chains.simulation == chains.simulation)
        return sorted(own, key=lambda mode: -mode.time)

    def slower_than(self, chains: Chains, tau_int: float) -> list[Mode]:
        """`tau_int` counts the points of these chains."""
        least = max(_SLOWER * tau_int, _SLOW) * chains.spacing
        return [mode for mode in self.modes_of(chains) if mode.time >= least]

    def coupled(self, chains: Chains, shares: Values, tau_int: float) -> Mode | None:
        """The slowest mode that shows in a history with this τ_int."""
        # Of the overlap with any slow series of norm 1 that has nothing to do with the history.
        chance = np.sqrt(2 * tau_int * shares.var())
        for mode in self.slower_than(chains, tau_int):
            if any(evidence > chance for evidence in _evidence(mode, chains, shares, tau_int)):
                return mode
        return None


NO_TAIL = Tail()


def _evidence(mode: Mode, chains: Chains, shares: Values, tau_int: float) -> Iterator[float]:
    """Overlaps, each over the number of standard deviations that it needs."""
    values, time = mode.along(chains), mode.time / chains.spacing
    yield abs(_overlap(shares, values)) / _SIGNIFICANT
    # By parity, most observables couple to Q² and not to Q.
    yield abs(_overlap(shares, values**2)) / _SIGNIFICANT
    if time >= _SLOW_FOR_OWN_PAST:
        # What was measured may be only a relative of the mode. Then the history's own past must tell.
        lags, size = np.arange(len(shares)), 2 * len(shares)
        memory = np.exp(-lags / time) * (lags > 3 * tau_int)
        yield _overlap(shares, irfft(rfft(shares, size) * rfft(memory, size))[: len(shares)]) / _SUGGESTIVE


def _overlap(shares: Values, probe: Values) -> float:
    probe = probe - probe.mean()
    return float(shares @ probe / (np.linalg.norm(probe) or 1))


class History:
    """The Γ method for what one simulation contributes to a result."""

    def __init__(self, parts: Mapping[Chains, Values], tail: Tail = NO_TAIL) -> None:
        # What has cancelled, as b in a + b − b, must not coarsen the grid.
        largest = max(np.abs(shares).max() for shares in parts.values())
        parts = {chains: x for chains, x in parts.items() if not np.abs(x).max() < 1e-12 * largest}
        self.chains, self.shares = onto(common_grid(parts), parts)
        measured, name = union(parts), self.chains.simulation
        self.n, self.unit = len(measured), int(measured.gaps.min())
        """The number of configurations, and the smallest spacing between them. That is the unit of τ_int."""
        self.step = self.chains.spacing / self.unit
        """From one point of the history to the next, in that unit."""
        self.analysed, self.tau_exp = gamma_method(name, self.shares), 0.0
        self.mode: Mode | None = None
        """The one whose tail is attached."""
        self._tail = tail
        self._attach_tail()
        self.error = float(self.analysed.dvalue)
        # For an exponential decay, τ² − ¼ is nearly the square of the decay length, which scales with the unit.
        self.tau_int = math.sqrt(0.25 + (self.analysed.e_tauint[name] ** 2 - 0.25) * self.step**2)
        self.tau_int_error = self.step * float(self.analysed.e_dtauint[name])

    @property
    def independent_length(self) -> float:
        """The length of the history in units of τ_int."""
        return len(self.shares) / self._tau_in_points

    @property
    def _tau_in_points(self) -> float:
        return float(self.analysed.e_tauint[self.chains.simulation])

    def as_mode(self, name: str) -> Mode:
        return Mode(name, self.tau_int * self.unit, self.chains, self.shares)

    def doubt(self) -> str | None:
        """A reason not to trust the error."""
        if not self.error:
            return None
        if self._agreement() < _REPLICA_AGREEMENT:
            return f"the replicas disagree (Q < {_REPLICA_AGREEMENT}), so one may not be thermalised"
        if self.independent_length < _RELIABLE_LENGTH:
            return f"{self.n} configurations are too few to measure the autocorrelation well"
        slower = [] if self.tau_exp else self._tail.slower_than(self.chains, self._tau_in_points)
        if slower and len(self.shares) * self.chains.spacing < _TELLING_LENGTH * slower[0].time:
            return (
                f"{slower[0].name} has τ_int = {slower[0].time:.0f} configurations, and the history is too short to "
                "show a weak coupling to so slow a mode; --tau-exp auto attaches its tail anyway"
            )
        return None

    def jackknife_error(self, bin_size: int) -> float:
        """From leaving out bins of consecutive measurements. No bin spans two replicas."""
        replicas = self.chains.by_replica(len(self.shares) * self.shares).values()
        bins = np.concatenate(
            [x[: len(x) // bin_size * bin_size].reshape(-1, bin_size).mean(axis=1) for x in replicas]
        )
        if len(bins) <= len(replicas):
            raise CstardbError(f"bins of {bin_size} are too long for a jackknife of {self.n} configurations")
        left_out = (bins.sum() - bins) / (len(bins) - 1)
        return float(np.sqrt((len(bins) - 1) * left_out.var()))

    def _attach_tail(self) -> None:
        tail, is_long_enough = self._tail, len(self.shares) >= _SHORTEST_FOR_TAIL
        if is_asked_for := bool(tail.given or tail.is_forced):
            if not is_long_enough:
                raise CstardbError(f"a tail with tau_exp needs at least {_SHORTEST_FOR_TAIL} configurations")
            mode = next(iter(tail.modes_of(self.chains)), None)
        else:
            mode = tail.coupled(self.chains, self.shares, self._tau_in_points) if is_long_enough else None
        if tau_exp := mode.time / self.unit if mode else tail.given:
            tailed = gamma_method(self.chains.simulation, self.shares, tau_exp / self.step)
            # The sum before a tail may end earlier than the plain one.
            if is_asked_for or tailed.dvalue > self.analysed.dvalue:
                self.analysed, self.tau_exp, self.mode = tailed, tau_exp, mode

    def _agreement(self) -> float:
        """The probability of so large a spread between the replicas, given the fluctuations within each."""
        replicas, name = list(self.chains.by_replica(self.shares).values()), self.chains.simulation
        if len(replicas) == 1:
            return 1.0
        within = gamma_method(name, np.concatenate([x - x.mean() for x in replicas]))
        lost = (2 * within.e_windowsize[name] + 1) * len(replicas) / len(self.shares)
        if lost > 1 / _SELF_CONTAINED_LENGTH:
            return 1.0
        chi2 = sum(len(x) * x.mean() ** 2 / max(x.var(), (1e-13 * self.error) ** 2) for x in replicas)
        return float(gammaincc((len(replicas) - 1) / 2, chi2 / (4 * within.e_tauint[name] * (1 + lost))))


class ErrorAnalysis:
    """For any result. Different simulations and the sources of systematic errors are independent."""

    def __init__(self, quantity: Quantity, tail: Tail = NO_TAIL) -> None:
        self.histories = [History(parts, tail) for parts in quantity.by_simulation().values()]
        self.systematic_error = math.hypot(*quantity.systematic.values())
        self.error = math.hypot(self.systematic_error, *(history.error for history in self.histories))
        """Of all that fluctuated."""
        self.quoted_error = None if quantity.frozen else self.error

    @property
    def dominant(self) -> History:
        """That of the simulation which contributes most."""
        return max(self.histories, key=lambda history: history.error)

    def jackknife_error(self, bin_size: int) -> float:
        return math.hypot(*(history.jackknife_error(bin_size) for history in self.histories))


def error_of(quantity: Quantity, tail: Tail = NO_TAIL) -> float:
    return ErrorAnalysis(quantity, tail).error


def gamma_method(name: str, shares: Values, tau_exp: float = 0.0) -> Obs:
    """Takes the shares as consecutive."""
    obs = Obs([len(shares) * shares], [name])
    obs.gamma_method(S=2.0, tau_exp=tau_exp, N_sigma=1.0)
    return obs


class Covariance(NamedTuple):
    matrix: Values
    """With the autocorrelation summed up."""
    tau_int: float = 0.5
    noise: float = 0.0
    """The variance of an estimated correlation whose true value is zero."""

    @classmethod
    def of(cls, shares: Values) -> Self:
        """`shares` is [measurement][result]. All results get the summation window of their sum."""
        norms = np.maximum(np.linalg.norm(shares, axis=0), 1e-150)
        scaled = shares / norms
        common = gamma_method("sum", scaled.sum(axis=1))
        width = 2 * common.e_windowsize["sum"] + 1
        noise = width / len(shares)
        summed = scaled.T @ uniform_filter1d(scaled, width, axis=0, mode="constant") * width * (1 + noise)
        # A sum that is cut off at a window need not be positive.
        variances, directions = np.linalg.eigh(summed)
        positive = directions * variances.clip(0) @ directions.T
        return cls(positive * np.outer(norms, norms), float(common.e_tauint["sum"]), noise)


class Goodness(NamedTuple):
    chi2: float
    chi2_expected: float
    p_value: float | None
    """None if the fit has no freedom left, so that nothing tests it."""

    @classmethod
    def of(cls, residuals: Values, jacobian: Values, covariance: Covariance) -> Self:
        """For a fit with any weights, after Bruno and Sommer (arXiv:2209.14188). All three carry those weights."""
        chi2, freedom = float(residuals @ residuals), len(residuals) - jacobian.shape[1]
        rest = np.linalg.qr(jacobian, mode="complete").Q[:, jacobian.shape[1] :]
        spread = rest.T @ covariance.matrix @ rest
        if not (expected := float(np.trace(spread))) > 0:
            return cls(chi2, 0.0, None)
        # χ² is a weighted sum of squares. Match its mean and variance to a scaled χ² distribution.
        scale = max(float(np.sum(spread**2)) / expected - covariance.noise * expected, expected / freedom)
        return cls(chi2, expected, float(gammaincc(expected / scale / 2, chi2 / scale / 2)))
