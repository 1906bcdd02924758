"""The log: every activity, with who, when and why."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import ColumnElement, func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import ensemble_named, find_ensemble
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
    named = [ensemble_named(session, name)] if ensemble_named(session, name) else []
    found = (
        named
        or session.scalars(select(Ensemble).filter_by(name=name)).all()
        or [find_ensemble(session, name)]
    )
    ids = [key for x in found if x for key in (x.id, x.parent_id) if key]
    targets = Ensemble.parent_id.in_(x.id for x in found if x)
    return [
        Activity.id.in_(
            select(EnsembleActivity.activity_id).join(Ensemble).where(Ensemble.id.in_(ids) | targets)
        )
    ]


def log_of(session: Session, name: str | None) -> list[LogEntry]:
    return entries(session, *concerns(session, name))


def entries(session: Session, *conditions: ColumnElement[bool]) -> list[LogEntry]:
    ensemble = (
        select(func.min(Ensemble.name))
        .join(EnsembleActivity)
        .where(EnsembleActivity.activity_id == Activity.id)
    )
    query = select(Activity, ensemble.scalar_subquery(), Job.id).outerjoin(Job).where(*conditions)
    rows, undos = session.execute(query.order_by(Activity.id)).all(), standing_undos(session)
    undone = select(Activity.uuid, Activity.id).where(
        Activity.uuid.in_({x.parameters.get("undoes") for x, *_ in rows})
    )
    ids = dict(session.execute(undone).all())
    return [
        LogEntry(
            x.id,
            x.kind,
            name,
            x.user_name,
            x.host,
            x.created_at,
            x.command,
            x.parameters.get("reason"),
            tuple(x.parameters.get("changes") or _settings(x.parameters)),
            job,
            ids.get(x.parameters.get("undoes", "")),
            undos[x.uuid].id if x.uuid in undos else None,
        )
        for x, name, job in rows
    ]


def _settings(parameters: dict[str, Any]) -> Iterator[str]:
    for key in (key for key in _WORTH_TELLING if parameters.get(key) not in (None, [], "")):
        value = parameters[key]
        words = [f"{name} = {x}" for name, x in value.items()] if isinstance(value, dict) else value
        yield f"{key} {', '.join(map(str, words)) if isinstance(words, list) else words}"
