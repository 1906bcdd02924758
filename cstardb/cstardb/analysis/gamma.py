"""Ratios of Monte Carlo means, with errors from pyerrors' Γ method (Wolff, hep-lat/0306017)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pyerrors import Obs
from scipy.special import gammaincc

from cstardb.errors import CstardbError
from cstardb.records import Estimate
from cstardb.selection import Selected, by_replica

Values = NDArray[np.float64]

SHORTEST_REPLICA = 5

# With a shorter history, the estimate of τ_int, and with it the error, tends to be too small.
_RELIABLE_LENGTH = 50
_REPLICA_AGREEMENT = 0.005
_LEAST_SHARE_OF_NEIGHBOURS = 0.1


class History:
    """The place of each measurement in the Markov chains of one simulation."""

    def __init__(self, simulation_name: str, configurations: Sequence[Selected]) -> None:
        self.numbers = {name: [c.number for c in group] for name, group in by_replica(configurations).items()}
        for name, numbers in self.numbers.items():
            if len(numbers) < SHORTEST_REPLICA:
                others = ", or choose the other replicas with --replica" * (len(self.numbers) > 1)
                raise CstardbError(
                    f"replica {name} is too short for an error estimate: the Γ method needs at least "
                    f"{SHORTEST_REPLICA} configurations in each replica, and this has {len(numbers)} that are "
                    f"chosen and thermalised. Add or choose more{others}"
                )
        # pyerrors reads "ensemble|replica". Equal names let it carry correlations between results.
        self._names = [f"{simulation_name.replace('|', '¦')}|{name}" for name in self.numbers]
        self._ends = np.cumsum([len(numbers) for numbers in self.numbers.values()])
        gaps = [np.diff(numbers) for numbers in self.numbers.values()]
        smallest = min(replica.min() for replica in gaps)
        spacings = np.concatenate(gaps) / smallest
        # pyerrors works on the grid of the smallest spacing. That needs such a grid, and pairs at each distance on it.
        has_grid = all(replica.min() % smallest == 0 for replica in gaps)
        self._on_grid = has_grid and np.mean(spacings == 1) >= _LEAST_SHARE_OF_NEIGHBOURS
        self._typical_spacing = float(np.mean(np.minimum(spacings, np.quantile(spacings, 0.9))))

    @property
    def remark(self) -> str | None:
        """What uneven spacing does to the results."""
        if not self._on_grid:
            return (
                "the spacing is so uneven that the Γ method takes the measurements as consecutive; "
                "the errors hold, but tau_int is only a rough conversion to the smallest spacing"
            )
        if self._typical_spacing > 1.4:
            return "many measurements lie further apart than the smallest spacing, so errors may come out too large"
        return None

    def ratio(self, numerator: Values, denominator: Values) -> Estimate:
        """⟨numerator⟩/⟨denominator⟩."""
        obs = self._ratio(numerator, denominator, list(self.numbers.values()))
        analysed = obs if self._on_grid else self._ratio(numerator, denominator, None)
        analysed.gamma_method(S=2.0, tau_exp=0.0)
        (name,) = analysed.mc_names
        tau_int, tau_int_error = float(analysed.e_tauint[name]), float(analysed.e_dtauint[name])
        if not self._on_grid:
            # For an exponential decay, τ² − ¼ is nearly the square of the decay length, which scales with the unit.
            tau_int = float(np.sqrt(0.25 + (tau_int**2 - 0.25) * self._typical_spacing**2))
            tau_int_error *= self._typical_spacing
        return Estimate(float(obs.value), float(analysed.dvalue), tau_int, tau_int_error, int(obs.N), obs)

    def doubts(self, numerator: Values, denominator: Values, estimate: Estimate) -> list[str]:
        """Reasons not to trust the error."""
        doubts = []
        if estimate.error and estimate.n * self._typical_spacing < _RELIABLE_LENGTH * estimate.tau_int:
            doubts.append(f"{estimate.n} configurations are too few to measure the autocorrelation well")
        if (
            len(self.numbers) > 1
            and (q := self._agreement(numerator, denominator, estimate)) < _REPLICA_AGREEMENT
        ):
            doubts.append(f"the replicas disagree (Q = {q:.1g}), which the error does not include")
        return doubts

    def _ratio(self, numerator: Values, denominator: Values, numbers: list[list[int]] | None) -> Obs:
        top, bottom = (
            Obs(self._split(values), self._names, idl=numbers) for values in (numerator, denominator)
        )
        # pyerrors also divides within each replica, where the weights may well cancel.
        with np.errstate(divide="ignore", invalid="ignore"):
            return top / bottom

    def _agreement(self, numerator: Values, denominator: Values, estimate: Estimate) -> float:
        """The probability of so large a spread between the replicas: Wolff's eq. (28), linearised."""
        deviations = self._split((numerator - estimate.value * denominator) / denominator.mean())
        spread = sum(len(part) * part.mean() ** 2 for part in deviations) / estimate.n
        rounding = 1e-13 * abs(estimate.value) + 1e-150
        return float(gammaincc((len(deviations) - 1) / 2, spread / max(estimate.error, rounding) ** 2 / 2))

    def _split(self, values: Values) -> list[Values]:
        return np.split(values, self._ends[:-1])
