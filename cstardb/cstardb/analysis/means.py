"""`analyse`: ⟨O·W⟩/⟨W⟩ over the thermalised configurations."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sqlalchemy.orm import Session

from cstardb.analysis.gamma import History, Values
from cstardb.analysis.observables import Observables, Samples
from cstardb.analysis.stored import Findings, store_analysis
from cstardb.analysis.weight_statistics import WeightStatistics
from cstardb.database import Database
from cstardb.ensembles import find_ensemble
from cstardb.errors import CstardbError
from cstardb.models import Ensemble
from cstardb.records import Analysis, Estimate
from cstardb.selection import Selection, describe
from cstardb.spectra import range_warnings
from cstardb.weights import Weigher, Weighting

_STANDARD_ERRORS_FROM_ZERO = 2


def analyse(
    database: Database, name: str, observables: Sequence[str], selection: Selection, weighting: Weighting
) -> Analysis:
    with database.read() as session:
        findings = _Analyser(session, find_ensemble(session, name), weighting).run(observables, selection)
    with database.write() as session:
        analysis_id = store_analysis(session, find_ensemble(session, name), selection, weighting, findings)
    return Analysis(analysis_id, name, weighting, findings.estimates, tuple(findings.warnings))


class _Analyser:
    def __init__(self, session: Session, ensemble: Ensemble, weighting: Weighting) -> None:
        self.session, self.ensemble, self.weighting = session, ensemble, weighting
        self.weigher = Weigher(session, ensemble, weighting)
        self.parent_weigher = Weigher(session, ensemble.parent, weighting) if ensemble.parent else None
        self.findings = Findings()
        self.doubts: dict[str, list[str]] = defaultdict(list)

    def run(self, names: Sequence[str], selection: Selection) -> Findings:
        ensemble, findings = self.ensemble, self.findings
        configurations = [c for c in selection.apply(self.session, ensemble) if c.thermalised]
        if not configurations:
            raise CstardbError(
                f"all the chosen configurations of {ensemble.name} lie before the thermalisation cut"
            )
        observables = Observables(self.session, ensemble)
        if self.weighting == "unweighted":
            findings.warn("--unweighted: every weight is taken for 1")
        for name, sample in {
            x: observables.samples(x, configurations) for x in names or observables.names
        }.items():
            if sample.configurations:
                findings.estimates[name] = self._estimate(name, sample)
            elif names:
                raise CstardbError(
                    f"{name} is not known on any of the chosen configurations of {ensemble.name}"
                )
        findings.warnings += range_warnings(self.session, ensemble, configurations)
        for reason, doubtful in self.doubts.items():
            findings.warn(f"the error of {', '.join(doubtful)} may be too small: {reason}")
        return findings

    def _estimate(self, name: str, sample: Samples) -> Estimate:
        weights = self.weigher.weigh(sample.configurations)
        self.findings.configuration_ids.update(c.configuration_id for c in sample.configurations)
        self.findings.result_ids.update(sample.result_ids, *(weight.result_ids for weight in weights))
        statistics = WeightStatistics(weights)
        if statistics.cancels:
            raise CstardbError(
                f"the weights of {self.ensemble.name} sum to zero on configurations "
                f"{describe(sample.configurations)}, so ⟨O·W⟩/⟨W⟩ is undefined"
            )
        history = History(self.ensemble.simulated.name, sample.configurations)
        if assumed := [
            c for c, weight in zip(sample.configurations, weights, strict=True) if weight.missing_signs
        ]:
            self.findings.warn(
                f"--assume-positive: unknown signs are taken for +1 on configurations {describe(assumed)}"
            )
        self._check_weights(history, sample, statistics)
        numerator, denominator = _terms(sample, statistics.values)
        estimate = history.ratio(numerator, denominator)
        for reason in history.doubts(numerator, denominator, estimate):
            self.doubts[reason].append(name)
        estimate = replace(
            estimate, effective_n=statistics.effective_n, stochastic_share=statistics.stochastic_share
        )
        return self._compared_with_parent(estimate, history, sample)

    def _check_weights(self, history: History, sample: Samples, statistics: WeightStatistics) -> None:
        mean_sign = history.ratio(statistics.values, np.abs(statistics.values))
        if abs(mean_sign.value) <= _STANDARD_ERRORS_FROM_ZERO * mean_sign.error:
            self.findings.warn(
                f"the mean sign ⟨W⟩/⟨|W|⟩ = {mean_sign.value:.2f} ± {mean_sign.error:.2f} is compatible with zero, "
                "so the weighted values and their errors are not reliable"
            )
        if dominance := statistics.dominance(sample.configurations):
            self.findings.warn(dominance)
        if history.remark:
            self.findings.warn(history.remark)

    def _compared_with_parent(self, estimate: Estimate, history: History, sample: Samples) -> Estimate:
        if self.parent_weigher is None:
            return estimate
        try:
            parent = WeightStatistics(self.parent_weigher.weigh(sample.configurations))
        except CstardbError:
            parent = None
        # The target is complete without the parent's own weights, so their absence is no refusal.
        w, basis = (
            (parent.values, self.weighting)
            if parent and not parent.cancels
            else (np.ones(estimate.n), "unweighted")
        )
        error = history.ratio(*_terms(sample, w)).error
        return replace(
            estimate, error_ratio=estimate.error / error if error else None, parent_weighting=basis
        )


def _terms(sample: Samples, w: Values) -> tuple[Values, Values]:
    """Numerator and denominator on each configuration."""
    return (w, np.abs(w)) if sample.values is None else (np.array(sample.values) * w, w)
