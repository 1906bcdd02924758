"""`analyse`: ⟨O·W⟩/⟨W⟩ over the thermalised configurations."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from sqlalchemy.orm import Session

from cstardb.analysis.gamma import History, Values
from cstardb.analysis.observables import Observables, Samples
from cstardb.analysis.stored import Findings, store_analysis
from cstardb.database import Database
from cstardb.ensembles import find_ensemble
from cstardb.errors import CstardbError
from cstardb.models import Ensemble
from cstardb.records import Analysis, Estimate
from cstardb.selection import Selection, describe
from cstardb.weights import Weigher, Weight, Weighting

_STANDARD_ERRORS_FROM_ZERO = 2


def analyse(
    database: Database, name: str, observables: Sequence[str], selection: Selection, weighting: Weighting
) -> Analysis:
    with database.read() as session:
        findings = _find(session, find_ensemble(session, name), observables, selection, weighting)
    with database.write() as session:
        analysis_id = store_analysis(session, find_ensemble(session, name), selection, weighting, findings)
    return Analysis(analysis_id, name, weighting, findings.estimates, tuple(findings.warnings))


def _find(
    session: Session, ensemble: Ensemble, names: Sequence[str], selection: Selection, weighting: Weighting
) -> Findings:
    configurations = [c for c in selection.apply(session, ensemble) if c.thermalised]
    if not configurations:
        raise CstardbError(
            f"all the chosen configurations of {ensemble.name} lie before the thermalisation cut"
        )
    observables, weigher = Observables(session, ensemble), Weigher(session, ensemble, weighting)
    samples = {name: observables.samples(name, configurations) for name in names or observables.names}
    findings, doubts = Findings(), defaultdict(list)
    if weighting == "unweighted":
        findings.warn("--unweighted: every weight is taken for 1")
    for name, sample in samples.items():
        if not sample.configurations:
            if names:
                raise CstardbError(
                    f"{name} is not known on any of the chosen configurations of {ensemble.name}"
                )
            continue
        weights = weigher.weigh(sample.configurations)
        findings.estimates[name], reasons = _estimate(ensemble, sample, weights, findings)
        for reason in reasons:
            doubts[reason].append(name)
        findings.configuration_ids.update(c.configuration_id for c in sample.configurations)
        findings.result_ids.update(sample.result_ids, *(weight.result_ids for weight in weights))
    for reason, doubtful in doubts.items():
        findings.warn(f"the error of {', '.join(doubtful)} may be too small: {reason}")
    return findings


def _estimate(
    ensemble: Ensemble, sample: Samples, weights: list[Weight], findings: Findings
) -> tuple[Estimate, list[str]]:
    w = _relative(weights)
    if abs(math.fsum(w)) <= 1e-14 * np.abs(w).sum():
        raise CstardbError(
            f"the weights of {ensemble.name} sum to zero on configurations {describe(sample.configurations)}, "
            "so ⟨O·W⟩/⟨W⟩ is undefined"
        )
    history = History(ensemble.simulated.name, sample.configurations)
    mean_sign = history.ratio(w, np.abs(w))
    if assumed := [
        c for c, weight in zip(sample.configurations, weights, strict=True) if weight.assumed_signs
    ]:
        findings.warn(
            f"--assume-positive: unknown signs are taken for +1 on configurations {describe(assumed)}"
        )
    if abs(mean_sign.value) <= _STANDARD_ERRORS_FROM_ZERO * mean_sign.error:
        findings.warn(
            f"the mean sign ⟨W⟩/⟨|W|⟩ = {mean_sign.value:.2f} ± {mean_sign.error:.2f} is compatible with zero, "
            "so the weighted values and their errors are not reliable"
        )
    if not history.is_regular:
        findings.warn(
            "the replicas have no common spacing, so tau_int rests on distances rounded to the smallest"
        )
    if sample.values is None:
        return mean_sign, history.doubts(w, np.abs(w), mean_sign)
    weighted = np.array(sample.values) * w
    estimate = history.ratio(weighted, w)
    return estimate, history.doubts(weighted, w, estimate)


def _relative(weights: list[Weight]) -> Values:
    """Scaled so that the largest is ±1: ln W itself may reach thousands."""
    logarithms = np.array([weight.ln_w for weight in weights])
    values: Values = np.array([weight.sign for weight in weights]) * np.exp(logarithms - logarithms.max())
    return values
