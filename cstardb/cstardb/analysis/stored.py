"""Stores an analysis with exactly the rows that it used."""

import hashlib
import json
from dataclasses import dataclass, field

from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from cstardb import models
from cstardb.activities import record_activity
from cstardb.records import Estimate
from cstardb.selection import Selection
from cstardb.weights import Weighting
from cstardb_compute.schema.environment import current_environment


@dataclass
class Findings:
    estimates: dict[str, Estimate] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    configuration_ids: set[int] = field(default_factory=set)
    result_ids: set[int] = field(default_factory=set)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def store_analysis(
    session: Session,
    ensemble: models.Ensemble,
    selection: Selection,
    weighting: Weighting,
    findings: Findings,
) -> int:
    """Gives its id, which for an exact repeat is that of the first time."""
    parameters = {"observables": list(findings.estimates), "weighting": weighting} | selection.parameters
    environment = current_environment()
    rows = (sorted(findings.configuration_ids), sorted(findings.result_ids))
    identity = json.dumps([ensemble.id, parameters, rows, environment.code_version, environment.libraries])
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()
    if known := session.scalar(select(models.Analysis.id).filter_by(fingerprint=fingerprint)):
        return known
    analysis = models.Analysis(
        ensemble_id=ensemble.id,
        activity_id=record_activity(session, "analyse", parameters).id,
        weighting=weighting,
        warnings=findings.warnings,
        fingerprint=fingerprint,
        values=[
            models.AnalysisValue(
                observable=name,
                value=e.value,
                error=e.error,
                tau_int=e.tau_int,
                tau_int_error=e.tau_int_error,
                n=e.n,
            )
            for name, e in findings.estimates.items()
        ],
    )
    session.add(analysis)
    session.flush()
    links = ((models.AnalysisConfiguration, "configuration_id"), (models.AnalysisResult, "result_id"))
    for (table, column), ids in zip(links, rows, strict=True):
        if ids:
            session.execute(insert(table), [{"analysis_id": analysis.id, column: row_id} for row_id in ids])
    return analysis.id
