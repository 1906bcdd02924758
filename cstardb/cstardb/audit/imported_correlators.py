"""Sums up the correlators that were imported for an ensemble or a target."""

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.records.ensembles import CorrelatorInfo
from cstardb.storage.models import Ensemble, Flavour, ImportedCorrelator
from cstardb.storage.models.views import current_imported_correlator

_VIEW = current_imported_correlator.c


def describe_correlators(
    session: Session, ensemble: Ensemble, name: str | None = None
) -> list[CorrelatorInfo]:
    """All, or the one of this name. Each is as its newest current row says."""
    query = select(func.max(_VIEW.id), func.count(_VIEW.configuration_id.distinct()), func.count())
    query = query.where(_VIEW.ensemble_id == ensemble.id).group_by(_VIEW.name)
    found = []
    for newest, configurations, sources in session.execute(
        query if name is None else query.where(_VIEW.name == name)
    ).all():
        row = session.get_one(ImportedCorrelator, newest)
        pair = [
            session.get_one(Flavour, key).name for key in (row.first_flavour_id, row.second_flavour_id) if key
        ]
        found.append(
            CorrelatorInfo(
                row.name,
                row.symmetry,
                tuple(pair),
                row.labels,
                len(row.points),
                configurations,
                sources,
                row.first_time,
            )
        )
    return sorted(found, key=lambda info: info.name)


def times_of(session: Session, ensemble: Ensemble, name: str) -> list[str]:
    """Such as 0-31, for its current rows. A merge or a retraction can leave more than one."""
    query = select(_VIEW.first_time, func.json_array_length(_VIEW.points)).distinct()
    spans = session.execute(query.where(_VIEW.ensemble_id == ensemble.id, _VIEW.name == name))
    return [f"{first}-{first + length - 1}" for first, length in sorted(spans)]


def configurations_with(session: Session, ensemble: Ensemble, name: str) -> set[int]:
    query = select(_VIEW.configuration_id).where(_VIEW.ensemble_id == ensemble.id, _VIEW.name == name)
    return set(session.scalars(query))
