"""What an analysis has found, which is stored with exactly the rows that it used."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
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
# Warnings are stored as sentences. These find the observables in one, whose names may be formulas with commas.
_OF_OBSERVABLES = re.compile(
    r"(?P<start>the (?:error|fit) of )(?P<names>.+?)(?P<more> and [0-9]+ more)?"
    r"(?P<end> (?:may be too small|is unknown|in the window)\b.*)"
)
_BETWEEN_NAMES = re.compile(r", (?![^(]*\))")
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
    _warnings: list[str] = field(default_factory=list)

    def weighting(self, requested: str) -> str:
        return requested if self.is_weighted or self.assumes_signs else "unweighted"

    @property
    def warnings(self) -> list[str]:
        return [text for text, _ in _by_cause({"": self._warnings})]

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)

    def include(self, other: "Findings", ensemble: models.Ensemble) -> None:
        """What a formula has used of another ensemble."""
        own = self.warnings
        self._warnings += [f"{ensemble.name}: {warning}" for warning in other.warnings if warning not in own]
        self.configuration_ids |= other.configuration_ids
        self.result_ids |= other.result_ids
        self.is_weighted |= other.is_weighted or other.assumes_signs
        self.other_ensemble_ids.add(ensemble.id)


def said_once(messages: Mapping[str, Iterable[str]]) -> list[str]:
    """The messages about several ensembles or analyses, each with the names of all that it concerns."""
    return [f"{', '.join(concerned)}: {text}" for text, concerned in _by_cause(messages)]


def _by_cause(messages: Mapping[str, Iterable[str]]) -> Iterator[tuple[str, list[str]]]:
    """Messages that differ only in their observables become one. With each come the keys that had it."""
    causes = defaultdict[tuple[str, str], list[tuple[str, re.Match[str] | None]]](list)
    for key, own in messages.items():
        for text in own:
            match = _OF_OBSERVABLES.fullmatch(text)
            causes[(match["start"], match["end"]) if match else (text, "")].append((key, match))
    for (start, end), found in causes.items():
        matches = [match for _, match in found if match]
        names = list(dict.fromkeys(name for x in matches for name in _BETWEEN_NAMES.split(x["names"])))
        is_cut_short = any(match["more"] for match in matches)
        listed = f"{', '.join(names)} and others" if is_cut_short else some(names, _MOST_NAMED)
        yield start + listed + end, list(dict.fromkeys(key for key, _ in found))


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
