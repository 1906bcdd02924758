"""The one way in which a stored row changes: `apply_steps` logs the steps, and then takes them.

A transaction refuses any other update or deletion. Each attribute that can change has a class here.
"""

import json
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
from sqlalchemy import delete, select, tuple_, update
from sqlalchemy.orm import Session

from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches, insert_rows, rows_among
from cstardb.storage.changes import CATALOGUE, SIMULATION, Logged, Slot, Step, in_slot, logged
from cstardb.storage.database import logged_changes
from cstardb.storage.models.ensembles import find_operator
from cstardb.storage.models.provenance import RECORDS
from cstardb_compute.schema.physics import DiracParameters


def apply_steps(session: Session, activity_id: int, steps: Sequence[Step]) -> None:
    """The log comes first, since PostgreSQL lets a contributor change only what is logged."""
    ids = " ".join(f"{record}_id" for record in RECORDS)
    rows = (
        (
            activity_id,
            slot.record,
            *(slot.id if slot.record == record else None for record in RECORDS),
            slot.attribute,
            slot.item,
            *(None if x is None else json.dumps(x, ensure_ascii=False) for x in (old, new)),
        )
        for slot, old, new in steps
    )
    insert_rows(session, models.Change, f"activity_id record {ids} attribute item old_value new_value", rows)
    with logged_changes(session):
        write_values(session, activity_id, steps)


def write_values(session: Session, activity_id: int, steps: Iterable[Step]) -> None:
    """By itself it serves only a merge, which copies the log too."""
    groups = defaultdict(list)
    for step in steps:
        slot = step.slot
        if step.old != step.new and (kind := (slot.record, slot.attribute)) in _ATTRIBUTES:
            # Removals come first and returns last, so that a name is free before it is taken.
            turn = (0 if step.new else 2) if slot.attribute == "removed" else 1
            groups[turn, kind].append(step)
    for (_, kind), own in sorted(groups.items()):
        session.flush()
        _ATTRIBUTES[kind].write(session, own, activity_id)
        session.expire_all()


def present_values(session: Session, slots: Iterable[Slot]) -> dict[Slot, Any]:
    groups, found = defaultdict(list), dict[Slot, Any]()
    for slot in slots:
        groups[slot.record, slot.attribute].append(slot)
    for kind, own in groups.items():
        found.update(zip(own, _ATTRIBUTES.get(kind, _Attribute()).read(session, own), strict=True))
    return found


def statements(session: Session, wanted: Mapping[Slot, Any]) -> list[Step]:
    """Also for those that have the value already, so that they keep it if the edit that gave it is undone."""
    now = present_values(session, wanted)
    return [Step(slot, now[slot], _plain(new)) for slot, new in wanted.items()]


def steps_to(session: Session, wanted: Mapping[Slot, Any]) -> list[Step]:
    """For those that have another value now."""
    return [step for step in statements(session, wanted) if step.old != step.new]


def _plain(value: Any) -> Any:
    """As the log gives it back."""
    return json.loads(json.dumps(value))


class _Attribute:
    """Unless a subclass gives it another home, it lives in the log alone, where the newest change holds."""

    def get(self, session: Session, slot: Slot) -> Any:
        changes = list(logged(session, *in_slot(slot)))
        return changes[-1].step.new if changes else None

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        raise NotImplementedError

    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        return [_plain(self.get(session, slot)) for slot in slots]

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None:
        for step in steps:
            self.put(session, step, activity_id)
            session.flush()


@dataclass(frozen=True)
class _Column(_Attribute):
    model: Any

    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        query = select(self.model.id, getattr(self.model, slots[0].attribute))
        found = dict(rows_among(session, query, self.model.id, (slot.id for slot in slots)))
        return [found[slot.id] for slot in slots]

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None:
        name, ids = steps[0].slot.attribute, defaultdict[Any, list[int]](list)
        if name == "name" and len(steps) > 1:  # Two rows may be trading names.
            ids.update({uuid.uuid4().hex: [step.slot.id] for step in steps})
        for step in steps:
            ids[step.new].append(step.slot.id)
        for value, own in ids.items():
            for batch in batches(own):
                session.execute(
                    update(self.model.__table__).where(among(self.model.id, batch)), {name: value}
                )


class _Retraction(_Attribute):
    """Its value is the reason."""

    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        key, reason = models.Retraction.result_id, models.Retraction.reason
        found = dict(rows_among(session, select(key, reason), key, (slot.id for slot in slots)))
        return [found.get(slot.id) for slot in slots]

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None:
        table: Any = models.Retraction.__table__
        for batch in batches(step.slot.id for step in steps if step.old is not None):
            session.execute(delete(table).where(among(table.c.result_id, batch)))
        rows = ((step.slot.id, activity_id, step.new) for step in steps if step.new is not None)
        insert_rows(session, models.Retraction, "result_id activity_id reason", rows)


class _OfSimulation(_Attribute):
    def get(self, session: Session, slot: Slot) -> Any:
        return getattr(session.get_one(models.Ensemble, slot.id).simulation, slot.attribute)

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        setattr(session.get_one(models.Ensemble, step.slot.id).simulation, step.slot.attribute, step.new)


def parameter_row(session: Session, slot: Slot) -> models.SimulationParameter | None:
    simulation_id = session.get_one(models.Ensemble, slot.id).simulation_id
    return session.get(models.SimulationParameter, (simulation_id, slot.item))


class _Parameter(_Attribute):
    def get(self, session: Session, slot: Slot) -> Any:
        row = parameter_row(session, slot)
        return row and row.numbers

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        if (row := parameter_row(session, step.slot)) is None:
            key = {
                "simulation_id": session.get_one(models.Ensemble, step.slot.id).simulation_id,
                "name": step.slot.item,
            }
            session.add(models.SimulationParameter(**key, numbers=step.new, activity_id=activity_id))
        elif step.new is None:
            session.delete(row)
        else:
            row.numbers = step.new


def with_variants(session: Session, flavour_id: int) -> list[models.Flavour]:
    is_own = (models.Flavour.id == flavour_id) | (models.Flavour.simulated_id == flavour_id)
    return list(session.scalars(select(models.Flavour).where(is_own)))


class _SharedWithVariants(_Attribute):
    def get(self, session: Session, slot: Slot) -> Any:
        return getattr(session.get_one(models.Flavour, slot.id), slot.attribute)

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        for flavour in with_variants(session, step.slot.id):
            setattr(flavour, step.slot.attribute, step.new)


class _Operator(_SharedWithVariants):
    def get(self, session: Session, slot: Slot) -> Any:
        return msgspec.to_builtins(super().get(session, slot).parameters)

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        row = find_operator(session, msgspec.convert(step.new, DiracParameters))
        super().put(session, step._replace(new=row), activity_id)


def rational_columns(rational: models.Rational | None) -> dict[str, Any] | None:
    names = [column.name for column in models.Rational.__table__.columns if not column.primary_key]
    return None if rational is None else {name: getattr(rational, name) for name in names}


class _Rational(_Attribute):
    def get(self, session: Session, slot: Slot) -> Any:
        return rational_columns(session.get_one(models.Flavour, slot.id).rational)

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        session.get_one(models.Flavour, step.slot.id).rational = step.new and models.Rational(**step.new)


class _Term(_Attribute):
    def get(self, session: Session, slot: Slot) -> Any:
        return any(x.name == slot.item for x in session.get_one(models.Flavour, slot.id).terms) or None

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        key = {"flavour_id": step.slot.id, "name": step.slot.item}
        if row := session.scalar(select(models.WeightTerm).filter_by(**key)):
            row.removed = not step.new
        else:
            session.add(models.WeightTerm(**key, inherited=step.slot.item != "rat"))


def history_columns(model: Any) -> list[Any]:
    return [column for column in model.__table__.columns if not column.foreign_keys]


def history_key(model: Any, row: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(row[: len(model.__table__.primary_key) - 1])


class _History(_Attribute):
    """Its item names a table, and the first and the last trajectory. Its value lists those rows."""

    def get(self, session: Session, slot: Slot) -> Any:
        table, first, last = slot.item.split()
        model = HISTORIES[table]
        query = select(*history_columns(model)).order_by(*model.__table__.primary_key)
        query = query.where(model.replica_id == slot.id, model.number.between(int(first), int(last)))
        return [list(row) for row in session.execute(query)]

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        """Rows that stay keep their author."""
        model, replica_id = HISTORIES[step.slot.item.split()[0]], step.slot.id
        new = {history_key(model, row): row for row in step.new}
        old = {history_key(model, row) for row in self.get(session, step.slot)}
        key = tuple_(*list(model.__table__.primary_key)[1:])
        for batch in batches(sorted(old - new.keys()), 500):
            is_near = (model.replica_id == replica_id) & model.number.between(batch[0][0], batch[-1][0])
            session.execute(delete(model.__table__).where(is_near, key.in_(batch)))
        names = " ".join(column.name for column in history_columns(model))
        rows = ((replica_id, activity_id, *row) for own, row in new.items() if own not in old)
        insert_rows(session, model, f"replica_id activity_id {names}", rows)


def contents_of(field: models.GaugeField) -> dict[str, Any]:
    """The value of a slot `field`."""
    contents = {x: getattr(field, x) for x in ("sha256", "size_bytes", "plaquette_su3", "plaquette_u1")}
    return contents | {"landmarks": field.landmarks} if field.landmarks else contents


class _Field(_Attribute):
    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        query = select(models.Configuration.id, models.GaugeField).join(models.GaugeField)
        found = dict(rows_among(session, query, models.Configuration.id, (slot.id for slot in slots)))
        return [contents_of(found[slot.id]) for slot in slots]

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        """Contents that other configurations have too are left alone."""
        configuration, field = session.get_one(models.Configuration, step.slot.id), models.GaugeField
        own = configuration.field
        boundaries = {"cstar": own.cstar, "time_boundary": own.time_boundary}
        same_file = select(field).filter_by(sha256=step.new["sha256"], **boundaries)
        sharers = select(models.Configuration.id).filter_by(field_id=own.id)
        if step.new["sha256"] and (known := session.scalar(same_file)) not in (None, own):
            configuration.field = known
        elif own.sha256 not in (None, step.new["sha256"]) and session.scalar(sharers.offset(1).limit(1)):
            configuration.field = self._left_behind(session, own) or field(**boundaries, **step.new)
        else:
            for name, value in ({"landmarks": None} | step.new).items():
                setattr(own, name, value)

    def _left_behind(self, session: Session, own: models.GaugeField) -> models.GaugeField | None:
        """A configuration that was given known contents has left its signs there, and taken copies along."""
        field, sign = models.GaugeField, models.Sign
        originals = select(models.Result.builds_on_id).join(sign, sign.id == models.Result.id)
        is_in_use = select(models.Configuration).where(models.Configuration.field_id == field.id).exists()
        query = select(field).join(sign).where(~is_in_use, field.sha256.is_(None))
        found = set(session.scalars(query.where(sign.id.in_(originals.where(sign.field_id == own.id)))))
        return found.pop() if len(found) == 1 else None


@dataclass(frozen=True)
class Appended(_Attribute):
    """It has a table of its own, in which the newest row holds. Commands append to that, and it is their log."""

    model: Any
    key: str
    column: str

    def settings(self, session: Session, slot: Slot) -> list[Logged]:
        """The oldest first."""
        found, old = [], None
        for activity_id, new in self._rows(session, slot):
            found.append(Logged(activity_id, Step(slot, old, new)))
            old = new
        return found

    def _rows(self, session: Session, slot: Slot) -> Sequence[Any]:
        query = select(self.model.activity_id, getattr(self.model, self.column)).order_by(self.model.id)
        return session.execute(query.filter_by(**{self.key: slot.item or slot.id})).all()

    def get(self, session: Session, slot: Slot) -> Any:
        rows = self._rows(session, slot)
        return rows[-1][1] if rows else None

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        columns = {self.key: step.slot.item or step.slot.id, self.column: step.new}
        session.add(self.model(**columns, activity_id=activity_id))


class _Copy(Appended):
    """True from the making of its location on, and None while it is forgotten."""

    def _rows(self, session: Session, slot: Slot) -> Sequence[Any]:
        notes = [(author, is_there or None) for author, is_there in super()._rows(session, slot)]
        return [(session.get_one(models.Location, slot.id).activity_id, True), *notes]

    def put(self, session: Session, step: Step, activity_id: int) -> None:
        super().put(session, step._replace(new=bool(step.new)), activity_id)


HISTORIES: dict[str, Any] = {"trajectory": models.Trajectory, "trajectory_flow": models.TrajectoryFlow}

IN_PLACE: dict[tuple[str, str], _Attribute] = {
    ("ensemble", "name"): _Column(models.Ensemble),
    ("ensemble", "removed"): _Column(models.Ensemble),
    **{("ensemble", name): _OfSimulation() for name in SIMULATION},
    ("ensemble", "parameter"): _Parameter(),
    ("flavour", "name"): _SharedWithVariants(),
    ("flavour", "multiplicity"): _SharedWithVariants(),
    ("flavour", "operator"): _Operator(),
    ("flavour", "kappa"): _Column(models.Flavour),
    ("flavour", "rational"): _Rational(),
    ("flavour", "term"): _Term(),
    ("replica", "name"): _Column(models.Replica),
    ("replica", "removed"): _Column(models.Replica),
    ("replica", "history"): _History(),
    ("configuration", "removed"): _Column(models.Configuration),
    ("configuration", "trajectory"): _Column(models.Configuration),
    ("configuration", "field"): _Field(),
    ("result", "retraction"): _Retraction(),
}
"""By record and attribute. Their rows hold only the present value, so that queries need not read the log."""

APPENDED = {
    ("replica", "cut"): Appended(models.ThermalisationCut, "replica_id", "first_number"),
    ("location", "copy"): _Copy(models.LocationNote, "location_id", "is_there"),
    (CATALOGUE, "formula"): Appended(models.Formula, "name", "text"),
}

_ATTRIBUTES = {**IN_PLACE, **APPENDED}
