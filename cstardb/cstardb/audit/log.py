"""The log: every activity, with who, when and why."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import ColumnElement, func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.records.edits import LogEntry
from cstardb.storage.activities import standing_undos
from cstardb.storage.models import Activity, Ensemble, EnsembleActivity, Job

_WORTH_TELLING = (
    "file",
    "format",
    "folder",
    "site",
    "first",
    "replicas",
    "formula",
    "text",
    "kappa",
    "job",
    "files",
)


def concerns(session: Session, name: str | None) -> list[ColumnElement[bool]]:
    """An ensemble's log has its targets too. A name that is free again leads to those that had it when removed."""
    if name is None:
        return []
    named = session.scalars(select(Ensemble).filter_by(name=name)).all() or [find_ensemble(session, name)]
    found = [x for x in named if not x.removed] or named
    family = Ensemble.id.in_({key for x in found for key in (x.id, x.simulated.id)}) | Ensemble.parent_id.in_(
        x.id for x in found
    )
    return [Activity.id.in_(select(EnsembleActivity.activity_id).join(Ensemble).where(family))]


def log_of(session: Session, name: str | None) -> list[LogEntry]:
    return entries(session, *concerns(session, name))


def entries(session: Session, *conditions: ColumnElement[bool]) -> list[LogEntry]:
    ensemble = (
        select(func.min(Ensemble.name))
        .join(EnsembleActivity)
        .where(EnsembleActivity.activity_id == Activity.id)
    )
    query = select(Activity, ensemble.scalar_subquery(), Job.id).outerjoin(Job).where(*conditions)
    rows = session.execute(query.order_by(Activity.id)).all()
    undone = {activity.parameters.get("undoes") for activity, *_ in rows}
    ids = dict(session.execute(select(Activity.uuid, Activity.id).where(Activity.uuid.in_(undone))).all())
    undos = standing_undos(session)
    return [
        LogEntry(
            id=x.id,
            kind=x.kind,
            ensemble=name,
            user=x.user_name,
            host=x.host,
            created_at=x.created_at,
            command=x.command,
            reason=x.parameters.get("reason"),
            changes=tuple(x.parameters.get("changes") or _settings(x.parameters)),
            job=job,
            undoes=ids.get(x.parameters.get("undoes", "")),
            undone_by=undos[x.uuid].id if x.uuid in undos else None,
        )
        for x, name, job in rows
    ]


def _settings(parameters: dict[str, Any]) -> Iterator[str]:
    """For an activity that is no edit, and so has no changes to show."""
    for key in _WORTH_TELLING:
        value = parameters.get(key)
        if value in (None, [], ""):
            continue
        if isinstance(value, dict):
            value = [f"{name} = {x}" for name, x in value.items()]
        yield f"{key} {', '.join(map(str, value)) if isinstance(value, list) else value}"
