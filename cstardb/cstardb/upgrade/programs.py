"""Marks the analyses that earlier releases made of a program's values for other quark masses."""

from collections.abc import Iterator

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.storage.bulk_rows import among
from cstardb.storage.models import Activity, Analysis, AnalysisEnsemble, Ensemble, Measurement, Result
from cstardb.storage.models.views import foreign_job
from cstardb.upgrade.stored_rows import mark_stale, uses_of


def analyses_of_foreign_values(
    session: Session, ensemble: Ensemble, activities: list[Activity]
) -> Iterator[str]:
    """A formula that names another ensemble may have used those values rightly."""
    foreign = select(foreign_job.c.activity_id).filter_by(ensemble_id=ensemble.id)
    values = select(Measurement.id).join(Result).where(Result.activity_id.in_(foreign))
    analyses = uses_of(values).where(
        Analysis.ensemble_id == ensemble.id,
        Analysis.id.not_in(select(AnalysisEnsemble.analysis_id)),
        among(Analysis.activity_id, [activity.id for activity in activities]),
    )
    reason = "analyses that took a program's values for the quarks of another target or ensemble are stale"
    yield from mark_stale(session, analyses, reason)
