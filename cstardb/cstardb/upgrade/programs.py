"""Marks the analyses that earlier releases made of a program's values for other quark masses."""

from collections.abc import Iterator

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.attributes import steps_to
from cstardb.edits.performing import perform
from cstardb.storage.activities import UPGRADE
from cstardb.storage.changes import Slot
from cstardb.storage.models import (
    Activity,
    Analysis,
    AnalysisEnsemble,
    AnalysisResult,
    Ensemble,
    Measurement,
    Result,
)
from cstardb.storage.models.views import foreign_job, stale_analysis


def analyses_of_foreign_values(
    session: Session, ensemble: Ensemble, activities: list[Activity]
) -> Iterator[str]:
    """A formula that names another ensemble may have used those values rightly."""
    foreign = select(foreign_job.c.activity_id).filter_by(ensemble_id=ensemble.id)
    uses = (
        select(AnalysisResult)
        .join(Measurement, Measurement.id == AnalysisResult.result_id)
        .join(Result, Result.id == Measurement.id)
        .where(AnalysisResult.analysis_id == Analysis.id, Result.activity_id.in_(foreign))
    )
    query = select(Analysis.id, Analysis.activity_id).where(
        Analysis.ensemble_id == ensemble.id,
        Analysis.id.not_in(select(AnalysisEnsemble.analysis_id)),
        Analysis.id.not_in(select(stale_analysis.c.analysis_id)),
        uses.exists(),
    )
    earlier = {activity.id for activity in activities}
    reason = "analyses that took a program's values for the quarks of another target or ensemble are stale"
    marks = {
        Slot("analysis", key, "outdated"): {"values of a program": reason}
        for key, activity_id in session.execute(query).all()
        if activity_id in earlier
    }
    if perform(session, UPGRADE, [ensemble.id], steps_to(session, marks), reason).id:
        yield reason
