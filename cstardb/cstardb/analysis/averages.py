"""Weighted means on the chosen configurations of one ensemble, with a record of what entered them."""

from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy import Row, Select, TableClause
from sqlalchemy.orm import Session

from cstardb.analysis.sample import Sample, WeightStatistics, doubt_about_the_sign, name_of_chains
from cstardb.analysis.statistics.quantity import Chains
from cstardb.analysis.stored import Findings
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.edits.wrong_results import require_fitting_jobs
from cstardb.ensembles.selection import Selected, describe, is_of, remedy
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble
from cstardb.weights.composition import Weigher, Weighting


class Averager:
    def __init__(
        self, session: Session, ensemble: Ensemble, configurations: list[Selected], weighting: Weighting
    ) -> None:
        self.session, self.ensemble, self.configurations = session, ensemble, configurations
        self.simulation, self.findings = name_of_chains(ensemble.simulated.name), Findings()
        self._weigher = Weigher(session, ensemble, weighting, configurations)
        self._samples: dict[tuple[Selected, ...], Sample] = {}

    def sample(self, known: Mapping[int, object] | None = None, result_ids: Iterable[int] = ()) -> Sample:
        """The configurations whose ids are `known`. A mean is normalised by the weights of exactly those."""
        chosen = tuple(c for c in self.configurations if known is None or c.configuration_id in known)
        if chosen not in self._samples:
            self._samples[chosen] = self._weigh(list(chosen))
        require_fitting_jobs(self.session, self.ensemble, used := set(result_ids))
        self.findings.result_ids |= used
        return self._samples[chosen]

    def chosen_rows(self, view: TableClause, query: Select[*tuple[Any, ...]]) -> list[Row[*tuple[Any, ...]]]:
        """Those on the chosen configurations. The query's first column is their id."""
        chosen = {c.configuration_id for c in self.configurations}
        rows = self.session.execute(query.where(is_of(view, self.ensemble, self.configurations))).all()
        return [row for row in rows if row[0] in chosen]

    def owns(self, chains: Chains) -> bool:
        return chains in self._samples.values()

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
            sample = Sample(self.ensemble, configurations, statistics)
        except CstardbError as error:
            if len(configurations) == len(self.configurations):
                raise
            raise UnavailableError(str(error)) from None
        self.findings.configuration_ids.update(c.configuration_id for c in configurations)
        self.findings.result_ids.update(*(weight.result_ids for weight in weights))
        self.findings.is_weighted |= any(weight.result_ids for weight in weights)
        if assumed := [c for c, weight in zip(configurations, weights, strict=True) if weight.missing_signs]:
            self.findings.assumes_signs = True
            self.findings.warn(
                f"--assume-positive: unknown signs are taken for +1 on configurations {describe(assumed)}"
            )
        if doubt := doubt_about_the_sign(sample.mean_sign()):
            self.findings.warn(f"{doubt}, so the weighted values and their errors are not reliable")
        if dominance := statistics.dominance(configurations):
            self.findings.warn(dominance)
        return sample
