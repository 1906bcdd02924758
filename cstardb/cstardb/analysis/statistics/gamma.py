"""Errors from pyerrors' Γ method (Wolff, hep-lat/0306017), and reasons to doubt them.

The variance of a result is the sum of share × share over all pairs of measurements that are correlated. That
sum does not care how far apart two neighbours lie. So the replicas are laid end to end and the holes are closed,
which adds only pairs whose products average to zero. For one even chain, this is the plain Γ method.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from pyerrors import Obs
from scipy.special import gammaincc

from cstardb.analysis.statistics.chains import Chains, Values, common_grid, onto, union
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.errors import CstardbError

# In units of τ_int. In a shorter history the estimate of τ_int, and with it the error, tends to be too small.
_RELIABLE_LENGTH = 80
_REPLICA_AGREEMENT = 0.005
# In units of the width of the summation window. A shorter replica cannot tell the error of its own mean.
_SELF_CONTAINED_LENGTH = 5
_SHORTEST_FOR_TAIL = 12


@dataclass(frozen=True)
class Tail:
    """The decay time of the tail that is attached to the autocorrelation function."""

    given: float = 0.0
    """In the unit of τ_int."""
    by_simulation: Mapping[str, float] = field(default_factory=dict)
    """In configuration numbers."""


NO_TAIL = Tail()


class History:
    """The Γ method for what one simulation contributes to a result."""

    def __init__(self, parts: Mapping[Chains, Values], tail: Tail = NO_TAIL) -> None:
        self.chains, self.shares = onto(common_grid(parts), parts)
        measured, name = union(parts), self.chains.simulation
        self.n, self.unit = len(measured), int(measured.gaps.min())
        """The number of configurations, and the smallest spacing between them. That is the unit of τ_int."""
        self.step = self.chains.spacing / self.unit
        """From one point of the history to the next, in that unit."""
        self.tau_exp = tail.given or tail.by_simulation.get(name, 0) / self.unit
        if self.tau_exp and len(self.shares) < _SHORTEST_FOR_TAIL:
            raise CstardbError(f"a tail with tau_exp needs at least {_SHORTEST_FOR_TAIL} configurations")
        self.analysed = gamma_method(name, self.shares, self.tau_exp / self.step)
        self.error = float(self.analysed.dvalue)
        # For an exponential decay, τ² − ¼ is nearly the square of the decay length, which scales with the unit.
        self.tau_int = math.sqrt(0.25 + (self.analysed.e_tauint[name] ** 2 - 0.25) * self.step**2)
        self.tau_int_error = self.step * float(self.analysed.e_dtauint[name])

    @property
    def independent_length(self) -> float:
        """The length of the history in units of τ_int."""
        return len(self.shares) / float(self.analysed.e_tauint[self.chains.simulation])

    def doubt(self) -> str | None:
        """A reason not to trust the error."""
        if not self.error:
            return None
        if self._agreement() < _REPLICA_AGREEMENT:
            return f"the replicas disagree (Q < {_REPLICA_AGREEMENT}), so one may not be thermalised"
        if self.independent_length < _RELIABLE_LENGTH:
            return f"{self.n} configurations are too few to measure the autocorrelation well"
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
