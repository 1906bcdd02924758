"""Weighted means: the configurations that enter one, their weights, and what these cost in statistics."""

import math
from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from cstardb.analysis.inputs import Inputs, Series
from cstardb.analysis.statistics.gamma import error_of
from cstardb.analysis.statistics.quantity import SHORTEST_REPLICA, Chains, Quantity, Values
from cstardb.analysis.stored import Findings
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.ensembles.selection import Selected, by_replica, describe, remedy
from cstardb.errors import CstardbError
from cstardb.text.notation import some
from cstardb.weights.composition import Weight, Weighting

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


class Sample(Chains):
    """Some of the configurations, with their weights."""

    def __init__(self, chains: Chains, configurations: Sequence[Selected], weights: Sequence[Weight]) -> None:
        super().__init__(chains.simulation, chains.numbers)
        self.configurations, self._variances = configurations, [weight.variance for weight in weights]
        self.weights = _scaled(weights)

    def mean(self, values: Values) -> Quantity:
        """⟨O·W⟩/⟨W⟩."""
        return Quantity.mean(self, values, self.weights)

    def mean_sign(self) -> Quantity:
        return Quantity.ratio(self, self.weights, np.abs(self.weights))

    def table(self, by_configuration: Mapping[int, Any]) -> Values:
        return np.array([by_configuration[c.configuration_id] for c in self.configurations], np.float64)

    @property
    def effective_n(self) -> float:
        return _effective_size(self.weights)

    @cached_property
    def stochastic_share(self) -> float | None:
        """The part of the variance of W that more sources would remove. None if an error is unknown."""
        if None in self._variances:
            return None
        noise = float(np.mean(self.weights**2 * np.array(self._variances)))
        # Both are estimates, so the part can come out larger than the whole.
        return noise and noise / max(noise, float(np.var(self.weights, ddof=1)))

    def doubt_about_the_sign(self) -> str | None:
        sign = self.mean_sign()
        if abs(sign.value) > _SAFE_FROM_ZERO * (error := error_of(sign)):
            return None
        verdict = (
            "compatible with zero" if abs(sign.value) <= 2 * error else "too close to zero for its error"
        )
        return (
            f"the mean sign ⟨W⟩/⟨|W|⟩ = {sign.value:.2f} ± {error:.2f} is {verdict}, "
            "so the weighted values and their errors are not reliable"
        )

    def doubt_about_the_moduli(self) -> str | None:
        """If they alone leave a small fraction of the configurations, or have a heavy tail."""
        moduli = np.abs(self.weights)
        share = _effective_size(moduli) / np.count_nonzero(moduli)
        if share >= _EVEN_SHARE:
            return None
        k = pareto_k(moduli)
        if share >= _LEAST_EFFECTIVE_SHARE and (k or 0) < _HEAVY_TAIL:
            return None
        order = np.argsort(-moduli)
        shares = np.cumsum(moduli[order]) / moduli.sum()
        few = int(np.searchsorted(shares, 0.5)) + 1
        names = some([self.configurations[i].label for i in order[:few]], _NAMED_CONFIGURATIONS)
        return (
            f"a few configurations dominate the weights, so the errors are not reliable: {few} of {len(moduli)} "
            f"({names}) carry {shares[few - 1]:.0%} of Σ|W|"
            + ("" if k is None else f", and the largest have the Pareto index k = {k:.2f}")
        )


class Averager:
    """Weighs what was measured on one ensemble, and records in `findings` every row that has entered."""

    def __init__(self, inputs: Inputs, weighting: Weighting) -> None:
        self.inputs, self.ensemble, self.findings = inputs, inputs.ensemble, Findings()
        self.samples: dict[tuple[Selected, ...], Sample] = {}
        self._weighting = weighting

    def sample(self, known: Container[int] | None = None) -> Sample:
        """The configurations whose ids are `known`. A mean is normalised by the weights of exactly those."""
        chosen = tuple(c for c in self.inputs.configurations if known is None or c.configuration_id in known)
        if chosen not in self.samples:
            self.samples[chosen] = self._weigh(chosen)
        return self.samples[chosen]

    def tabulate(self, series: Series) -> tuple[Sample, Values]:
        """Its configurations, and its values in their order."""
        sample = self.sample(series.values)
        self.inputs.require_fitting_jobs(series.result_ids)
        self.findings.result_ids.update(series.result_ids)
        return sample, sample.table(series.values)

    def not_measured(self, what: str, job: str) -> NotMeasuredError:
        advice = remedy(job, self.ensemble, self.inputs.configurations)
        return NotMeasuredError(f"{self.ensemble.name} has no {what} on the chosen configurations; {advice}")

    def warn_of_the_weights(self) -> None:
        """Of all samples that have entered."""
        for sample in self.samples.values():
            for doubt in filter(None, (sample.doubt_about_the_sign(), sample.doubt_about_the_moduli())):
                self.findings.warn(doubt)

    def _weigh(self, configurations: Sequence[Selected]) -> Sample:
        weights, findings = self.inputs.weigher(self._weighting).weigh(configurations), self.findings
        if abs(math.fsum(values := _scaled(weights))) <= 1e-14 * np.abs(values).sum():
            raise CstardbError(
                f"the weights of {self.ensemble.name} sum to zero on configurations {describe(configurations)}, "
                "so ⟨O·W⟩/⟨W⟩ is undefined"
            )
        try:
            sample = Sample(chains_of(self.ensemble.simulated.name, configurations), configurations, weights)
        except CstardbError as error:
            if len(configurations) == len(self.inputs.configurations):
                raise
            raise UnavailableError(str(error)) from None
        findings.configuration_ids.update(c.configuration_id for c in configurations)
        findings.result_ids.update(*(weight.result_ids for weight in weights))
        findings.is_weighted |= any(weight.result_ids for weight in weights)
        if assumed := [c for c, weight in zip(configurations, weights, strict=True) if weight.missing_signs]:
            findings.assumes_signs = True
            findings.warn(
                f"--assume-positive: unknown signs are taken for +1 on configurations {describe(assumed)}"
            )
        return sample


def _scaled(weights: Sequence[Weight]) -> Values:
    """So that the largest is ±1: ln W itself may reach thousands."""
    logarithms = np.array([weight.ln_w if weight.sign else -1e300 for weight in weights])
    return np.asarray(np.array([weight.sign for weight in weights]) * np.exp(logarithms - logarithms.max()))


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


def chains_of(simulation: str, configurations: Sequence[Selected]) -> Chains:
    numbers = {name: [c.number for c in group] for name, group in by_replica(configurations).items()}
    for name, own in numbers.items():
        if len(own) < SHORTEST_REPLICA:
            others = ", or choose the other replicas with --replica" if len(numbers) > 1 else ""
            raise CstardbError(
                f"replica {name} is too short for an error estimate: the Γ method needs at least "
                f"{SHORTEST_REPLICA} configurations in each replica, and this has {len(own)} that are "
                f"chosen, thermalised and measured. Add or choose more, or set an earlier cut{others}"
            )
    # To pyerrors, a bar ends the name of the ensemble.
    return Chains(simulation.replace("|", "¦"), numbers)
