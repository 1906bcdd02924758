"""The configurations on which something was measured, with their weights and what these cost in statistics."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from cstardb.analysis.statistics.gamma import error_of
from cstardb.analysis.statistics.quantity import SHORTEST_REPLICA, Chains, Quantity, Values
from cstardb.ensembles.selection import Selected, by_replica
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble
from cstardb.weights.composition import Weight

# In standard errors of ⟨W⟩. Closer to zero, a ratio has long tails that its error does not cover.
_SAFE_FROM_ZERO = 6
_NAMED_CONFIGURATIONS = 5
# Errors begin to fail when the moduli leave about a quarter of the configurations.
_LEAST_EFFECTIVE_SHARE = 0.3
# From here on, the variance of a Pareto distribution is infinite.
_HEAVY_TAIL = 0.5
# A heavy tail does no harm yet while the weights are this even.
_EVEN_SHARE = 0.6
_SHORTEST_TAIL = 10


class WeightStatistics:
    def __init__(self, weights: Sequence[Weight]) -> None:
        logarithms = np.array([weight.ln_w if weight.sign else -1e300 for weight in weights])
        self.values: Values = np.array([weight.sign for weight in weights]) * np.exp(
            logarithms - logarithms.max()
        )
        """Scaled so that the largest is ±1: ln W itself may reach thousands."""
        self._variances = [weight.variance for weight in weights]

    @property
    def cancels(self) -> bool:
        return bool(abs(math.fsum(self.values)) <= 1e-14 * np.abs(self.values).sum())

    @property
    def effective_n(self) -> float:
        return _effective_size(self.values)

    @property
    def stochastic_share(self) -> float | None:
        """The part of the variance of W that more sources would remove. None if an error is unknown."""
        if None in self._variances:
            return None
        noise = float(np.mean(self.values**2 * np.array(self._variances)))
        # Both are estimates, so the part can come out larger than the whole.
        return noise and noise / max(noise, float(np.var(self.values, ddof=1)))

    def dominance(self, configurations: Sequence[Selected]) -> str | None:
        """A warning, if the moduli alone leave a small fraction of the configurations or have a heavy tail."""
        moduli = np.abs(self.values)
        share = _effective_size(moduli) / np.count_nonzero(moduli)
        if share >= _EVEN_SHARE:
            return None
        k = pareto_k(moduli)
        if share >= _LEAST_EFFECTIVE_SHARE and (k or 0) < _HEAVY_TAIL:
            return None
        order = np.argsort(-moduli)
        shares = np.cumsum(moduli[order]) / moduli.sum()
        few = int(np.searchsorted(shares, 0.5)) + 1
        names = ", ".join(configurations[i].label for i in order[: min(few, _NAMED_CONFIGURATIONS)])
        return (
            f"a few configurations dominate the weights, so the errors are not reliable: {few} of {len(moduli)} "
            f"({names}{', …' * (few > _NAMED_CONFIGURATIONS)}) carry {shares[few - 1]:.0%} of Σ|W|"
            + ("" if k is None else f", and the largest have the Pareto index k = {k:.2f}")
        )


def pareto_k(moduli: Values) -> float | None:
    """The shape of a generalised Pareto distribution through the largest. None if they are too few.

    The estimator is that of Zhang and Stephens (2009), on the tail that Vehtari et al. (arXiv:1507.02646) choose.
    """
    count = int(min(len(moduli) / 5, 3 * math.sqrt(len(moduli))))
    largest = np.sort(moduli)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if count < _SHORTEST_TAIL or not excess[count // 4] > 1e-100 * excess[-1]:
        return None
    points = 30 + math.isqrt(count)
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * excess[count // 4])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    likelihoods = softmax(count * (np.log(-rates / shapes) - shapes - 1))
    return float(np.log1p(-(likelihoods @ rates) * excess).mean())


def _effective_size(weights: Values) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())


class Sample(Chains):
    """Some of the configurations, with their weights."""

    def __init__(self, ensemble: Ensemble, configurations: list[Selected], weights: WeightStatistics) -> None:
        chains = chains_of(ensemble.simulated.name, configurations)
        super().__init__(chains.simulation, chains.numbers)
        self.configurations, self.weights = configurations, weights

    def mean(self, values: Values) -> Quantity:
        """⟨O·W⟩/⟨W⟩."""
        return Quantity.mean(self, values, self.weights.values)

    def mean_sign(self) -> Quantity:
        return Quantity.ratio(self, self.weights.values, np.abs(self.weights.values))

    def table(self, by_configuration: Mapping[int, Any]) -> Values:
        return np.array([by_configuration[c.configuration_id] for c in self.configurations], np.float64)


def chains_of(simulation: str, configurations: Sequence[Selected]) -> Chains:
    numbers = {name: [c.number for c in group] for name, group in by_replica(configurations).items()}
    for name, own in numbers.items():
        if len(own) < SHORTEST_REPLICA:
            others = ", or choose the other replicas with --replica" * (len(numbers) > 1)
            raise CstardbError(
                f"replica {name} is too short for an error estimate: the Γ method needs at least "
                f"{SHORTEST_REPLICA} configurations in each replica, and this has {len(own)} that are "
                f"chosen, thermalised and measured. Add or choose more, or set an earlier cut{others}"
            )
    return Chains(name_of_chains(simulation), numbers)


def name_of_chains(simulation: str) -> str:
    """To pyerrors, a bar ends the name of the ensemble."""
    return simulation.replace("|", "¦")


def doubt_about_the_sign(sign: Quantity) -> str | None:
    error = error_of(sign)
    if abs(sign.value) > _SAFE_FROM_ZERO * error:
        return None
    verdict = "compatible with zero" if abs(sign.value) <= 2 * error else "too close to zero for its error"
    return f"the mean sign ⟨W⟩/⟨|W|⟩ = {sign.value:.2f} ± {error:.2f} is {verdict}"
