"""`analyse`: observables on the thermalised configurations, with their errors and what to doubt about them."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from sqlalchemy.orm import Session

from cstardb.analysis.averages import Averager, NotMeasuredError, UnavailableError
from cstardb.analysis.gamma import ErrorAnalysis
from cstardb.analysis.observables import Observables
from cstardb.analysis.settings import Settings
from cstardb.analysis.stored import Findings, store_analysis
from cstardb.ensembles.definition import find_ensemble
from cstardb.errors import CstardbError
from cstardb.records.results import Analysis, Estimate
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.weights.composition import Weighting
from cstardb.weights.spectra import range_warnings

# In units of τ_int of the charge.
_SHORTEST_UNFROZEN = 20


def analyse(database: Database, name: str, observables: Sequence[str], settings: Settings) -> Analysis:
    with database.read() as session:
        findings = Analyser(session, find_ensemble(session, name), settings).run(observables)
    return conclude(database, name, settings, findings)


def conclude(database: Database, name: str, settings: Settings, findings: Findings) -> Analysis:
    with database.write() as session:
        analysis_id = store_analysis(session, find_ensemble(session, name), settings.parameters, findings)
    return Analysis(
        analysis_id,
        name,
        settings.weighting,
        findings.estimates,
        tuple(findings.warnings),
        findings.unavailable,
    )


class Analyser:
    def __init__(self, session: Session, ensemble: Ensemble, settings: Settings) -> None:
        self._settings = settings
        configurations = settings.selection.thermalised(session, ensemble)
        self.averager = Averager(session, ensemble, configurations, settings.weighting)
        self.observables, self.findings = Observables(self.averager, settings), self.averager.findings
        self._doubts: dict[str, list[str]] = defaultdict(list)
        # A target is complete without its parent's own weights, so their absence is no refusal.
        weightings: list[Weighting] = [settings.weighting, "unweighted"]
        self._parent = {
            weighting: Observables(Averager(session, ensemble.parent, configurations, weighting), settings)
            for weighting in weightings
            if ensemble.parent
        }

    def run(self, names: Sequence[str]) -> Findings:
        """Without names: all that the data give, and the reasons for the rest."""
        findings, averager = self.findings, self.averager
        if self._settings.weighting == "unweighted":
            findings.warn("--unweighted: every weight is taken for 1")
        for name in names or self.observables.names:
            try:
                findings.estimates[name] = self._estimate(name)
            except UnavailableError as error:
                if names:
                    raise CstardbError(f"{name}: {error}") from None
                findings.unavailable[name] = str(error)
                if error.remedy and str(error) not in findings.to_supply:
                    findings.to_supply.append(str(error))
                if not isinstance(error, NotMeasuredError):
                    findings.warn(f"some observables are left out: {error}")
        findings.warnings += range_warnings(averager.session, averager.ensemble, averager.configurations)
        for reason, doubtful in self._doubts.items():
            which = (
                ", ".join(doubtful)
                if len(doubtful) < 6
                else f"{', '.join(doubtful[:4])} and {len(doubtful) - 4} more"
            )
            findings.warn(f"the error of {which} may be too small: {reason}")
        return findings

    def _estimate(self, name: str) -> Estimate:
        # pyerrors repeats each step on the single replicas, which may leave the domain of a root.
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = ErrorAnalysis(self.observables[name], self._settings.tau_exp or 0.0)
            parent = self._parent_error(name)
        estimate, weights = errors.estimate, self.averager.statistics_of(errors.obs)
        if not np.isfinite([estimate.value, estimate.error]).all():
            raise UnavailableError(f"{name} is not a finite number on these data")
        for reason in errors.doubts():
            self._doubts[reason].append(name)
        if errors.remark:
            self.findings.warn(errors.remark)
        if name in ("charge", "charge_squared") and self.observables.is_built_in(name):
            self._check_freezing(errors)
        return replace(
            estimate,
            effective_n=weights.effective_n,
            stochastic_share=weights.stochastic_share,
            error_ratio=estimate.error / parent[1] if parent and parent[1] else None,
            parent_weighting=parent[0] if parent else None,
            jackknife_error=errors.jackknife_error(self._settings.jackknife)
            if self._settings.jackknife
            else None,
            fit=self.observables.details(name),
        )

    def _parent_error(self, name: str) -> tuple[Weighting, float] | None:
        for weighting, observables in self._parent.items():
            with suppress(CstardbError):
                return weighting, ErrorAnalysis(
                    observables[name], self._settings.tau_exp or 0.0
                ).estimate.error
        return None

    def _check_freezing(self, errors: ErrorAnalysis) -> None:
        scale = self.observables.scale
        sectors = defaultdict(set)
        for configuration, sector in zip(
            scale.su3.sample.configurations, np.rint(scale.charge_history()), strict=True
        ):
            sectors[configuration.replica].add(sector)
        if stuck := [replica for replica, visited in sectors.items() if len(visited) == 1]:
            self.findings.warn(
                f"topology may be frozen: the charge never leaves its sector in replica {', '.join(stuck)}"
            )
        elif errors.independent_length < _SHORTEST_UNFROZEN:
            self.findings.warn(
                f"topology may be frozen: the history is shorter than {_SHORTEST_UNFROZEN} τ_int of the charge"
            )
