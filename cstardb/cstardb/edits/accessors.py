"""The attributes that are more than a column of their row. Each has a function to get it and one to set it."""

from collections.abc import Callable
from typing import Any

import msgspec
from sqlalchemy import delete, or_, select, tuple_
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import contents_of
from cstardb.ensembles.definition import find_operator, rational_columns
from cstardb.storage import models
from cstardb.storage.bulk_rows import batches, insert_rows
from cstardb.storage.changes import CATALOGUE, Slot, Step
from cstardb_compute.schema.physics import DiracParameters

HISTORIES: dict[str, Any] = {"trajectory": models.Trajectory, "trajectory_flow": models.TrajectoryFlow}


def with_variants(session: Session, flavour_id: int) -> list[models.Flavour]:
    flavour = models.Flavour
    query = select(flavour).where(or_(flavour.id == flavour_id, flavour.simulated_id == flavour_id))
    return list(session.scalars(query))


def of_simulation(session: Session, slot: Slot) -> Any:
    return getattr(session.get_one(models.Ensemble, slot.id).simulation, slot.attribute)


def set_of_simulation(session: Session, step: Step, _: int) -> None:
    setattr(session.get_one(models.Ensemble, step.slot.id).simulation, step.slot.attribute, step.new)


def parameter(session: Session, slot: Slot) -> Any:
    return session.get_one(models.Ensemble, slot.id).simulation.rows.get(slot.item)


def set_parameter(session: Session, step: Step, activity_id: int) -> None:
    key = {
        "simulation_id": session.get_one(models.Ensemble, step.slot.id).simulation_id,
        "name": step.slot.item,
    }
    if (row := session.get(models.SimulationParameter, key)) is None:
        session.add(models.SimulationParameter(**key, numbers=step.new, activity_id=activity_id))
    elif step.new is None:
        session.delete(row)
    else:
        row.numbers = step.new


def of_flavour(session: Session, slot: Slot) -> Any:
    return getattr(session.get_one(models.Flavour, slot.id), slot.attribute)


def set_with_variants(session: Session, step: Step, _: int) -> None:
    for flavour in with_variants(session, step.slot.id):
        setattr(flavour, step.slot.attribute, step.new)


def operator(session: Session, slot: Slot) -> Any:
    return msgspec.to_builtins(session.get_one(models.Flavour, slot.id).operator.parameters)


def set_operator(session: Session, step: Step, _: int) -> None:
    row = find_operator(session, msgspec.convert(step.new, DiracParameters))
    for flavour in with_variants(session, step.slot.id):
        flavour.operator = row


def rational(session: Session, slot: Slot) -> Any:
    return rational_columns(session.get_one(models.Flavour, slot.id).rational)


def set_rational(session: Session, step: Step, _: int) -> None:
    session.get_one(models.Flavour, step.slot.id).rational = step.new and models.Rational(**step.new)


def term(session: Session, slot: Slot) -> Any:
    return any(x.name == slot.item for x in session.get_one(models.Flavour, slot.id).terms) or None


def set_term(session: Session, step: Step, _: int) -> None:
    key = {"flavour_id": step.slot.id, "name": step.slot.item}
    if row := session.scalar(select(models.WeightTerm).filter_by(**key)):
        row.removed = not step.new
    else:
        session.add(models.WeightTerm(**key, inherited=step.slot.item != "rat"))


def history_columns(model: Any) -> list[Any]:
    return [column for column in model.__table__.columns if not column.foreign_keys]


def stretch_of(slot: Slot) -> tuple[Any, Any]:
    """The item of a history names a table, and its first and last trajectory. Gives the model and the condition."""
    table, first, last = slot.item.split()
    model = HISTORIES[table]
    return model, (model.replica_id == slot.id) & model.number.between(int(first), int(last))


def history(session: Session, slot: Slot, *conditions: Any) -> Any:
    model, is_within = stretch_of(slot)
    query = select(*history_columns(model)).where(is_within, *conditions)
    return [list(row) for row in session.execute(query.order_by(*model.__table__.primary_key))]


def history_key(model: Any, row: list[Any]) -> tuple[Any, ...]:
    return tuple(row[: len(model.__table__.primary_key) - 1])


def set_history(session: Session, step: Step, activity_id: int) -> None:
    """Rows that stay keep their author."""
    model, _ = stretch_of(step.slot)
    new = {history_key(model, row): row for row in step.new}
    old = {history_key(model, row) for row in history(session, step.slot)}
    key = tuple_(*list(model.__table__.primary_key)[1:])
    for batch in batches(sorted(old - new.keys()), 500):
        is_near = model.number.between(batch[0][0], batch[-1][0])
        session.execute(
            delete(model.__table__).where(model.replica_id == step.slot.id, is_near, key.in_(batch))
        )
    names = " ".join(column.name for column in history_columns(model))
    rows = ((step.slot.id, activity_id, *row) for own, row in new.items() if own not in old)
    insert_rows(session, model, f"replica_id activity_id {names}", rows)


def field(session: Session, slot: Slot) -> Any:
    return contents_of(session.get_one(models.Configuration, slot.id).field)


def set_field(session: Session, step: Step, _: int) -> None:
    """Contents that other configurations have too are left alone."""
    configuration, contents = session.get_one(models.Configuration, step.slot.id), models.GaugeField
    own = configuration.field
    boundaries = {"cstar": own.cstar, "time_boundary": own.time_boundary}
    same_file = select(contents).filter_by(sha256=step.new["sha256"], **boundaries)
    others = (
        select(models.Configuration.id)
        .filter_by(field_id=own.id)
        .where(models.Configuration.id != step.slot.id)
    )
    if step.new["sha256"] and (known := session.scalar(same_file)):
        configuration.field = known
    elif session.scalar(others.limit(1)):
        configuration.field = _field_before(session, own) or contents(**boundaries, **step.new)
    else:
        own.landmarks = own.landmarks if own.sha256 == step.new["sha256"] else None
        for name, value in step.new.items():
            setattr(own, name, value)


def _field_before(session: Session, own: models.GaugeField) -> models.GaugeField | None:
    """A configuration that was given known contents has left its signs behind, and taken copies along."""
    copies = select(models.Result.builds_on_id).join(models.Sign, models.Sign.id == models.Result.id)
    is_in_use = (
        select(models.Configuration).where(models.Configuration.field_id == models.GaugeField.id).exists()
    )
    query = select(models.GaugeField).join(models.Sign).where(~is_in_use, models.GaugeField.sha256.is_(None))
    found = set(
        session.scalars(query.where(models.Sign.id.in_(copies.where(models.Sign.field_id == own.id))))
    )
    return found.pop() if len(found) == 1 else None


def cut(session: Session, slot: Slot, *conditions: Any) -> Any:
    row = _newest(session, models.ThermalisationCut, *conditions, replica_id=slot.id)
    return row and row.first_number


def set_cut(session: Session, step: Step, activity_id: int) -> None:
    session.add(
        models.ThermalisationCut(replica_id=step.slot.id, first_number=step.new, activity_id=activity_id)
    )


def copy(session: Session, slot: Slot, *conditions: Any) -> Any:
    """None if it is not there."""
    row = _newest(session, models.LocationNote, *conditions, location_id=slot.id)
    return row is None or row.is_there or None


def set_copy(session: Session, step: Step, activity_id: int) -> None:
    session.add(
        models.LocationNote(location_id=step.slot.id, is_there=bool(step.new), activity_id=activity_id)
    )


def formula(session: Session, slot: Slot, *conditions: Any) -> Any:
    row = _newest(session, models.Formula, *conditions, name=slot.item)
    return row and row.text


def set_formula(session: Session, step: Step, activity_id: int) -> None:
    session.add(models.Formula(name=step.slot.item, text=step.new, activity_id=activity_id))


def _newest(session: Session, model: Any, *conditions: Any, **key: object) -> Any:
    return session.scalar(
        select(model).filter_by(**key).where(*conditions).order_by(model.id.desc()).limit(1)
    )


APPENDED: dict[str, tuple[str, Any, str, Callable[..., Any]]] = {
    "cut": ("replica", models.ThermalisationCut, "replica_id", cut),
    "copy": ("location", models.LocationNote, "location_id", copy),
    "formula": (CATALOGUE, models.Formula, "name", formula),
}
"""The attributes with a table of their own: the record, that table, its column for the slot, and the getter."""
