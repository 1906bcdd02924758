"""What an analysis has found, which is stored with exactly the rows that it used."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from itertools import product
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session, selectinload

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selection, current_cuts
from cstardb.options.analysis import Settings
from cstardb.records.results import Analysis, Estimate, StoredAnalysis
from cstardb.storage import models
from cstardb.storage.activities import may_contribute, record_activity
from cstardb.storage.bulk_rows import insert_rows
from cstardb.storage.database import Database
from cstardb.storage.models.views import stale_analysis
from cstardb.text.notation import some
from cstardb_compute.schema.environment import current_environment

NOT_STORED = 0
"""In place of the id of a reader's analysis."""

IS_STALE = select(stale_analysis).where(stale_analysis.c.analysis_id == models.Analysis.id).exists()

_MOST_NAMED = 6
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
    configuration_ids: set[int] = field(default_factory=set)
    result_ids: set[int] = field(default_factory=set)
    other_ensemble_ids: set[int] = field(default_factory=set)
    formulas: dict[str, str] = field(default_factory=dict)
    """The text of each that was used."""
    assumes_signs: bool = False
    is_weighted: bool = False
    """Whether a sign, a factor or an imported weight has entered."""
    _warnings: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    """The names that stand between the start and the end of each."""

    def weighting(self, requested: str) -> str:
        return requested if self.is_weighted or self.assumes_signs else "unweighted"

    @property
    def warnings(self) -> list[str]:
        return [
            f"{start} {some(names, _MOST_NAMED)} {end}" if names else start
            for (start, end), names in self._warnings.items()
        ]

    def warn(self, message: str) -> None:
        self._warnings.setdefault((message, ""), [])

    def warn_of(self, start: str, name: str, end: str) -> None:
        """Warnings that differ only in the name become one."""
        if name not in (names := self._warnings.setdefault((start, end), [])):
            names.append(name)

    def include(self, other: "Findings", ensemble: models.Ensemble) -> None:
        """What a formula has used of another ensemble."""
        own = self.warnings
        for warning in other.warnings:
            if warning not in own:
                self.warn(f"{ensemble.name}: {warning}")
        self.configuration_ids |= other.configuration_ids
        self.result_ids |= other.result_ids
        self.is_weighted |= other.is_weighted or other.assumes_signs
        self.other_ensemble_ids.add(ensemble.id)


def said_once(messages: Mapping[str, Iterable[str]]) -> list[str]:
    """The messages about several ensembles or analyses, each with the names of all that it concerns."""
    concerned = defaultdict[str, dict[str, None]](dict)
    for name, own in messages.items():
        for message in own:
            concerned[message][name] = None
    return [f"{', '.join(names)}: {message}" for message, names in concerned.items()]


def store_analysis(database: Database, name: str, settings: Settings, findings: Findings) -> Analysis:
    with database.write() as session:
        key = _store(session, find_ensemble(session, name), settings, findings)
    weighting = findings.weighting(settings.weighting)
    return Analysis(key, name, weighting, findings.estimates, tuple(findings.warnings), findings.unavailable)


def _parameters(settings: Settings) -> dict[str, Any]:
    """Every option of an analysis, with one spelling for each choice."""
    given = {option.name: getattr(settings, option.name) for option in fields(Settings)}
    del given["assume_positive"], given["unweighted"]
    return (
        {"weighting": settings.weighting}
        | given
        | Selection.of(settings.configs, settings.replicas).parameters
    )


def _store(session: Session, ensemble: models.Ensemble, settings: Settings, findings: Findings) -> int:
    """Gives its id, which for an exact repeat is that of the first time."""
    parameters = {"observables": list(findings.estimates)} | _parameters(settings)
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
        weighting=findings.weighting(settings.weighting),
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
