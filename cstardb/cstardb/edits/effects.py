"""What an activity has done to the catalogue, as steps.

An edit has logged all of its own. Other commands append rows, and their steps are read off those.
"""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.edits import accessors
from cstardb.edits.corrections import removal
from cstardb.storage import models
from cstardb.storage.changes import CATALOGUE, Slot, Step, logged, net

UNDO = "undo"


def effects_of(session: Session, activity: models.Activity) -> list[Step]:
    """Notes of staleness are left out, since they follow from the rest."""
    own = models.Change.activity_id == activity.id
    steps = net(x.step for x in logged(session, own, models.Change.attribute != "outdated"))
    known = {step.slot for step in steps}
    retractions = select(models.Retraction.result_id, models.Retraction.reason).filter_by(
        activity_id=activity.id
    )
    implied = [
        Step(Slot("result", key, "retraction"), None, reason) for key, reason in session.execute(retractions)
    ]
    is_edit = "changes" in activity.parameters
    reason = f"its {'edit' if is_edit else 'import'} was undone"
    implied += [
        Step(Slot("result", key, "retraction"), reason, None)
        for key in _ids(session, models.Result, activity.id)
    ]
    if not is_edit:
        implied += [*_made(session, activity), *_appended(session, activity.id)]
        # What was undone and brought back now has the latter as its author.
        undos = [x.id for x in all_undos(session) if x.parameters["undoes"] == activity.uuid]
        moved = models.Change.attribute.in_(("history", "parameter"))
        implied += [x.step.reverse for x in logged(session, models.Change.activity_id.in_(undos[:1]), moved)]
    return steps + list({x.slot: x for x in implied if x.slot not in known and x.old != x.new}.values())


def all_undos(session: Session) -> list[models.Activity]:
    """The newest first."""
    return list(
        session.scalars(select(models.Activity).filter_by(kind=UNDO).order_by(models.Activity.id.desc()))
    )


def _ids(session: Session, model: Any, activity_id: int) -> list[int]:
    return list(session.scalars(select(model.id).filter_by(activity_id=activity_id)))


def _made(session: Session, activity: models.Activity) -> Iterator[Step]:
    """To make a row is to restore it from never having been."""
    for model in (models.Ensemble, models.Replica, models.Configuration):
        yield from (removal(model.__tablename__, key).reverse for key in _ids(session, model, activity.id))
    parameter = models.SimulationParameter
    query = select(models.Ensemble.id, parameter.name, parameter.numbers).where(
        parameter.activity_id == activity.id,
        models.Ensemble.simulation_id == parameter.simulation_id,
        models.Ensemble.parent_id.is_(None),
        models.Ensemble.activity_id != activity.id,
    )
    for key, name, numbers in session.execute(query):
        yield Step(Slot("ensemble", key, "parameter", name), None, numbers)
    for table, history in accessors.HISTORIES.items():
        stretches = select(history.replica_id, func.min(history.number), func.max(history.number))
        stretches = stretches.filter_by(activity_id=activity.id).group_by(history.replica_id)
        for key, first, last in session.execute(stretches).all():
            slot = Slot("replica", key, "history", f"{table} {first} {last}")
            others = accessors.history(session, slot, history.activity_id != activity.id)
            yield Step(slot, others, accessors.history(session, slot))


def _appended(session: Session, activity_id: int) -> Iterator[Step]:
    """In the tables where the newest row holds."""
    made = select(models.Location.id).filter_by(activity_id=activity_id).join(models.Configuration)
    new_copies = set(session.scalars(made.where(models.Configuration.activity_id != activity_id)))
    for key in new_copies:
        yield Step(Slot("location", key, "copy"), None, {"site": None})
    for attribute, (record, model, column, get) in accessors.APPENDED.items():
        for row in session.scalars(select(model).filter_by(activity_id=activity_id)).all():
            key = getattr(row, column)
            slot = Slot(record, 0, attribute, key) if record == CATALOGUE else Slot(record, key, attribute)
            is_new = record == "location" and key in new_copies
            yield Step(
                slot,
                None if is_new else get(session, slot, model.id < row.id),
                get(session, slot, model.id <= row.id),
            )
