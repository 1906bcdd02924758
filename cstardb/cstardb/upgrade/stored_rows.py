"""What the repairs share: finding the results of earlier releases, retracting them, and marking their analyses."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.edits.dependants import retractions
from cstardb.edits.edit import perform
from cstardb.storage import models
from cstardb.storage.activities import UPGRADE
from cstardb.storage.bulk_rows import among
from cstardb.storage.changes import Slot
from cstardb.storage.editing import steps_to
from cstardb.storage.models.views import stale_analysis


def results_of(model: Any, activities: list[models.Activity]) -> Select[int]:
    query = select(models.Result.id).join_from(models.Result, model, model.id == models.Result.id)
    return query.where(among(models.Result.activity_id, [activity.id for activity in activities]))


def retract(session: Session, ensemble: models.Ensemble, results: set[int], reason: str) -> Iterator[str]:
    if perform(session, UPGRADE, [ensemble.id], retractions(session, results, reason), reason).id:
        yield reason


def uses_of(results: Select[int]) -> Select[int, int]:
    """The analyses that used any of them, each with its ensemble."""
    link, analysis = models.AnalysisResult, models.Analysis
    using = select(link.analysis_id).where(link.result_id.in_(results))
    return select(analysis.id, analysis.ensemble_id).where(analysis.id.in_(using))


def mark_stale(session: Session, analyses: Select[int, int], reason: str) -> Iterator[str]:
    fresh = session.execute(
        analyses.where(models.Analysis.id.not_in(select(stale_analysis.c.analysis_id)))
    ).all()
    for ensemble_id in sorted({own for _, own in fresh}):
        marks = {
            Slot("analysis", key, "outdated"): {"method": reason} for key, own in fresh if own == ensemble_id
        }
        perform(session, UPGRADE, [ensemble_id], steps_to(session, marks), reason)
    if fresh:
        yield reason
