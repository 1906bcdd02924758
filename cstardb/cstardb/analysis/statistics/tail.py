"""Which tail the autocorrelation function of a result gets, after Schaefer, Sommer and Virotta (arXiv:1009.5228).

A weak coupling to a slow mode gives that function a long, low tail, and the Γ method stops summing before it.
Each point of the tail is lost in noise, but the overlap of the whole history with the mode is not.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, rfft

from cstardb.analysis.statistics.chains import Chains, Values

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
