"""Stores an analysis with exactly the rows that it used, and lists those stored."""

import hashlib
import json
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session, selectinload

from cstardb.ensembles.selection import current_cuts
from cstardb.records.results import Estimate, StoredAnalysis
from cstardb.storage import models
from cstardb.storage.activities import may_contribute, record_activity
from cstardb.storage.bulk_rows import insert_rows
from cstardb.storage.models.views import stale_analysis
from cstardb_compute.schema.environment import current_environment

NOT_STORED = 0
"""In place of the id of a reader's analysis."""

IS_STALE = select(stale_analysis).where(stale_analysis.c.analysis_id == models.Analysis.id).exists()

_STORED = (
    "value",
    "error",
    "tau_int",
    "tau_int_error",
    "n",
    "effective_n",
    "stochastic_share",
    "fit",
    "formula",
    "systematic_error",
    "tau_exp",
)


@dataclass
class Findings:
    estimates: dict[str, Estimate] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    to_supply: list[str] = field(default_factory=list)
    """Those of the reasons that further work would remove."""
    warnings: list[str] = field(default_factory=list)
    configuration_ids: set[int] = field(default_factory=set)
    result_ids: set[int] = field(default_factory=set)
    other_ensemble_ids: set[int] = field(default_factory=set)
    formulas: dict[str, str] = field(default_factory=dict)
    """The text of each that was used."""
    assumes_signs: bool = False
    is_weighted: bool = False
    """Whether a sign, a factor or an imported weight has entered."""

    def weighting(self, requested: str) -> str:
        return requested if self.is_weighted or self.assumes_signs else "unweighted"

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def include(self, other: "Findings", ensemble: models.Ensemble) -> None:
        """What a formula has used of another ensemble."""
        self.warnings += [
            f"{ensemble.name}: {warning}" for warning in other.warnings if warning not in self.warnings
        ]
        self.configuration_ids |= other.configuration_ids
        self.result_ids |= other.result_ids
        self.is_weighted |= other.is_weighted or other.assumes_signs
        self.other_ensemble_ids.add(ensemble.id)


def store_analysis(
    session: Session, ensemble: models.Ensemble, settings: dict[str, Any], findings: Findings
) -> int:
    """Gives its id, which for an exact repeat is that of the first time."""
    parameters = {"observables": list(findings.estimates)} | settings
    parameters["thermalised_from"] = current_cuts(session, ensemble.simulation_id)
    if findings.formulas:
        parameters["formulas"] = findings.formulas
    environment = current_environment()
    rows = [sorted(x) for x in (findings.configuration_ids, findings.result_ids, findings.other_ensemble_ids)]
    identity = json.dumps(
        [ensemble.id, parameters, rows, findings.warnings, environment.code_version, environment.libraries]
    )
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()
    if known := session.scalar(
        select(models.Analysis.id).filter_by(fingerprint=fingerprint).where(~IS_STALE)
    ):
        return known
    if not may_contribute(session):
        findings.warn("this analysis is not stored, since your login may only read the catalogue")
        return NOT_STORED
    analysis = models.Analysis(
        ensemble_id=ensemble.id,
        activity_id=record_activity(session, "analyse", parameters, about=[ensemble.id]).id,
        weighting=findings.weighting(settings["weighting"]),
        warnings=findings.warnings,
        fingerprint=fingerprint,
        values=[
            models.AnalysisValue(observable=name, **{key: getattr(e, key) for key in _STORED})
            for name, e in findings.estimates.items()
        ],
    )
    session.add(analysis)
    session.flush()
    links = (
        (models.AnalysisConfiguration, "configuration_id"),
        (models.AnalysisResult, "result_id"),
        (models.AnalysisEnsemble, "ensemble_id"),
    )
    for (table, column), ids in zip(links, rows, strict=True):
        insert_rows(session, table, f"analysis_id {column}", product([analysis.id], ids))
    return analysis.id


def list_analyses(session: Session, ensemble: models.Ensemble | None) -> list[StoredAnalysis]:
    analysis = models.Analysis
    query = select(analysis, models.Ensemble.name, IS_STALE, models.Activity).options(
        selectinload(analysis.values)
    )
    query = query.join(models.Ensemble, models.Ensemble.id == analysis.ensemble_id)
    query = query.join(models.Activity, models.Activity.id == analysis.activity_id).order_by(analysis.id)
    return [
        StoredAnalysis(
            row.id,
            name,
            row.weighting,
            stale,
            activity.user_name,
            activity.created_at,
            {v.observable: (v.value, v.error) for v in row.values},
            activity.parameters.get("formulas", {}),
        )
        for row, name, stale, activity in session.execute(
            query.where(analysis.ensemble_id == ensemble.id) if ensemble else query
        )
    ]
