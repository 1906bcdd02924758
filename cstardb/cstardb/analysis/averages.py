"""Weighted means on the chosen configurations of one ensemble, with a record of what entered them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyerrors import Obs
from sqlalchemy import Row, Select, TableClause
from sqlalchemy.orm import Session

from cstardb.analysis.gamma import Chains, ErrorAnalysis, Values
from cstardb.analysis.stored import Findings
from cstardb.analysis.weight_statistics import WeightStatistics
from cstardb.ensembles.configurations import is_of
from cstardb.ensembles.selection import Selected, describe, remedy
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble
from cstardb.weights.composition import Weigher, Weighting, has_whole_weights

_STANDARD_ERRORS_FROM_ZERO = 2


class UnavailableError(CstardbError):
    """The data do not give this observable. Others may still be fine."""

    def __init__(self, cause: str, remedy: str | None = None) -> None:
        """`remedy` is the work that would supply it."""
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.remedy = remedy


class NotMeasuredError(UnavailableError):
    """There are no data for it at all."""


@dataclass(frozen=True)
class Sample:
    """Some of the configurations, with their weights."""

    configurations: list[Selected]
    chains: Chains
    weights: WeightStatistics

    def mean(self, values: ArrayLike) -> Obs:
        """⟨O·W⟩/⟨W⟩."""
        return self.chains.ratio(np.asarray(values) * self.weights.values, self.weights.values)

    def mean_sign(self) -> Obs:
        return self.chains.ratio(self.weights.values, np.abs(self.weights.values))

    def table(self, by_configuration: Mapping[int, Any]) -> Values:
        return np.array([by_configuration[c.configuration_id] for c in self.configurations], np.float64)


class Averager:
    def __init__(
        self, session: Session, ensemble: Ensemble, configurations: list[Selected], weighting: Weighting
    ) -> None:
        self.session, self.ensemble, self.configurations = session, ensemble, configurations
        self.findings = Findings()
        self._weigher = Weigher(session, ensemble, weighting, configurations)
        if (
            ensemble.parent
            and weighting != "unweighted"
            and not self._weigher.has_whole_weights
            and has_whole_weights(session, ensemble.parent)
        ):
            self.findings.warn(
                f"the imported `weight` of {ensemble.parent.name} does not enter {ensemble.name}, "
                "whose weight is made of its own signs and factors"
            )
        self._samples: dict[tuple[Selected, ...], Sample] = {}

    def sample(self, known: Mapping[int, object] | None = None, result_ids: Iterable[int] = ()) -> Sample:
        """The configurations whose ids are `known`. A mean is normalised by the weights of exactly those."""
        chosen = tuple(c for c in self.configurations if known is None or c.configuration_id in known)
        if chosen not in self._samples:
            self._samples[chosen] = self._weigh(list(chosen))
        self.findings.result_ids.update(result_ids)
        return self._samples[chosen]

    def chosen_rows(self, view: TableClause, query: Select[*tuple[Any, ...]]) -> list[Row[*tuple[Any, ...]]]:
        """Those on the chosen configurations. The query's first column is their id."""
        chosen = {c.configuration_id for c in self.configurations}
        rows = self.session.execute(query.where(is_of(view, self.ensemble, self.configurations))).all()
        return [row for row in rows if row[0] in chosen]

    def statistics_of(self, obs: Obs) -> WeightStatistics:
        """Those of the largest sample that can have entered it."""
        fitting = [sample for sample in self._samples.values() if len(sample.configurations) <= obs.N]
        return max(fitting, key=lambda sample: len(sample.configurations)).weights

    def not_measured(self, what: str, job: str) -> NotMeasuredError:
        advice = remedy(job, self.ensemble, self.configurations)
        return NotMeasuredError(f"{self.ensemble.name} has no {what} on the chosen configurations", advice)

    def _weigh(self, configurations: list[Selected]) -> Sample:
        weights = self._weigher.weigh(configurations)
        statistics = WeightStatistics(weights)
        if statistics.cancels:
            raise CstardbError(
                f"the weights of {self.ensemble.name} sum to zero on configurations {describe(configurations)}, "
                "so ⟨O·W⟩/⟨W⟩ is undefined"
            )
        try:
            sample = Sample(configurations, Chains(self.ensemble.simulated.name, configurations), statistics)
        except CstardbError as error:
            if len(configurations) == len(self.configurations):
                raise
            raise UnavailableError(str(error)) from None
        self.findings.configuration_ids.update(c.configuration_id for c in configurations)
        self.findings.result_ids.update(*(weight.result_ids for weight in weights))
        if assumed := [c for c, weight in zip(configurations, weights, strict=True) if weight.missing_signs]:
            self.findings.warn(
                f"--assume-positive: unknown signs are taken for +1 on configurations {describe(assumed)}"
            )
        sign = ErrorAnalysis(sample.mean_sign()).estimate
        if abs(sign.value) <= _STANDARD_ERRORS_FROM_ZERO * sign.error:
            self.findings.warn(
                f"the mean sign ⟨W⟩/⟨|W|⟩ = {sign.value:.2f} ± {sign.error:.2f} is compatible with zero, "
                "so the weighted values and their errors are not reliable"
            )
        if dominance := statistics.dominance(configurations):
            self.findings.warn(dominance)
        return sample
