"""Errors from pyerrors' Γ method (Wolff, hep-lat/0306017), and reasons to doubt them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyerrors import Obs, derived_observable
from scipy.special import gammaincc

from cstardb.ensembles.selection import Selected, by_replica
from cstardb.errors import CstardbError
from cstardb.records.results import Estimate

Values = NDArray[np.floating[Any]]

SHORTEST_REPLICA = 5

# With a shorter history, the estimate of τ_int, and with it the error, tends to be too small.
_RELIABLE_LENGTH = 50
_REPLICA_AGREEMENT = 0.005
_LEAST_SHARE_OF_NEIGHBOURS = 0.1
_SHORTEST_FOR_TAIL = 12


class Chains:
    """The place of each measurement in the Markov chains of one simulation."""

    def __init__(self, simulation_name: str, configurations: Sequence[Selected]) -> None:
        numbers = {name: [c.number for c in group] for name, group in by_replica(configurations).items()}
        for name, own in numbers.items():
            if len(own) < SHORTEST_REPLICA:
                others = ", or choose the other replicas with --replica" * (len(numbers) > 1)
                raise CstardbError(
                    f"replica {name} is too short for an error estimate: the Γ method needs at least "
                    f"{SHORTEST_REPLICA} configurations in each replica, and this has {len(own)} that are "
                    f"chosen, thermalised and measured. Add or choose more{others}"
                )
        # pyerrors reads "ensemble|replica". Equal names let it carry correlations between results.
        self._names = [f"{simulation_name.replace('|', '¦')}|{name}" for name in numbers]
        self._numbers = list(numbers.values())
        self._starts = np.cumsum([len(own) for own in self._numbers])[:-1]

    def ratio(self, numerator: Values, denominator: Values) -> Obs:
        """⟨numerator⟩/⟨denominator⟩, from its linear fluctuations.

        Dividing two Obs gives the same error, but also divides within each replica, where weights may cancel.
        """
        value = numerator.sum() / denominator.sum()
        samples = value + (numerator - value * denominator) / denominator.mean()
        return Obs(np.split(samples, self._starts), self._names, idl=self._numbers)


def linear(value: float, gradient: Sequence[float] | Values, inputs: Sequence[Obs]) -> Obs:
    """A function of the inputs of which only the value and the gradient are known."""
    centre, slopes = np.array([x.value for x in inputs]), np.array(gradient)
    return derived_observable(lambda x, **_: value + slopes @ (x - centre), list(inputs), man_grad=slopes)


def error_of(obs: Obs) -> float:
    """Of anything, also across ensembles."""
    if len(obs.mc_names) > 1:
        return float(np.sqrt(sum(error_of(_part(obs, name)) ** 2 for name in obs.mc_names)))
    return ErrorAnalysis(obs).estimate.error


class ErrorAnalysis:
    """For a result from one simulation. `tau_exp` attaches a tail to the autocorrelation function."""

    def __init__(self, obs: Obs, tau_exp: float = 0.0) -> None:
        self.obs = obs
        gaps = [np.diff(obs.idl[name]) for name in obs.names]
        smallest = min(replica.min() for replica in gaps)
        spacings = np.concatenate(gaps) / smallest
        # pyerrors works on the grid of the smallest spacing. That needs such a grid, and pairs at each distance.
        has_grid = all(replica.min() % smallest == 0 for replica in gaps)
        self._on_grid = has_grid and np.mean(spacings == 1) >= _LEAST_SHARE_OF_NEIGHBOURS
        self._spacing = float(np.mean(np.minimum(spacings, np.quantile(spacings, 0.9))))
        if tau_exp and max(obs.shape.values()) < _SHORTEST_FOR_TAIL:
            raise CstardbError(
                f"a tail with tau_exp needs a replica of at least {_SHORTEST_FOR_TAIL} configurations"
            )
        unit = 1.0 if self._on_grid else self._spacing
        self.analysed = obs if self._on_grid else Obs([obs.deltas[name] for name in obs.names], obs.names)
        self.analysed.gamma_method(S=2.0, tau_exp=tau_exp / unit)
        (name,) = obs.mc_names
        # For an exponential decay, τ² − ¼ is nearly the square of the decay length, which scales with the unit.
        tau_int = float(np.sqrt(0.25 + (self.analysed.e_tauint[name] ** 2 - 0.25) * unit**2))
        tau_int_error = unit * float(self.analysed.e_dtauint[name])
        self.estimate = Estimate(
            float(obs.value), float(self.analysed.dvalue), tau_int, tau_int_error, int(obs.N), obs
        )

    @property
    def remark(self) -> str | None:
        """What uneven spacing does to the results."""
        if not self._on_grid:
            return (
                "the spacing is so uneven that the Γ method takes the measurements as consecutive; "
                "the errors hold, but tau_int is only a rough conversion to the smallest spacing"
            )
        if self._spacing > 1.4:
            return "many measurements lie further apart than the smallest spacing, so errors may come out too large"
        return None

    @property
    def independent_length(self) -> float:
        """The length of the history in units of τ_int."""
        return self.estimate.n * self._spacing / self.estimate.tau_int

    def doubts(self) -> list[str]:
        """Reasons not to trust the error."""
        doubts = []
        if self.estimate.error and self.independent_length < _RELIABLE_LENGTH:
            doubts.append(f"{self.estimate.n} configurations are too few to measure the autocorrelation well")
        if len(self.obs.names) > 1 and self._agreement() < _REPLICA_AGREEMENT:
            doubts.append(
                f"the replicas disagree (Q < {_REPLICA_AGREEMENT}), which the error does not include"
            )
        return doubts

    def jackknife_error(self, bin_size: int) -> float:
        """From leaving out bins of consecutive measurements. No bin spans two replicas."""
        deltas = self.obs.deltas.values()
        bins = np.concatenate(
            [x[: len(x) // bin_size * bin_size].reshape(-1, bin_size).mean(axis=1) for x in deltas]
        )
        if len(bins) <= len(deltas):
            raise CstardbError(
                f"bins of {bin_size} are too long for a jackknife of {self.obs.N} configurations"
            )
        left_out = (bins.sum() - bins) / (len(bins) - 1)
        return float(np.sqrt((len(bins) - 1) * left_out.var()))

    def _agreement(self) -> float:
        """The probability of so large a spread between the replicas, from its χ²."""
        obs = self.obs
        spread = sum(obs.shape[name] * (obs.r_values[name] - obs.value) ** 2 for name in obs.names) / obs.N
        rounding = 1e-13 * abs(obs.value) + 1e-150
        return float(
            gammaincc((len(obs.names) - 1) / 2, spread / max(self.estimate.error, rounding) ** 2 / 2)
        )


def _part(obs: Obs, ensemble: str) -> Obs:
    names = obs.e_content[ensemble]
    return Obs([obs.deltas[name] for name in names], names, idl=[obs.idl[name] for name in names])
