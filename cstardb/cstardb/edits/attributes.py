"""Reads and writes the present value of everything that an edit can change."""

import json
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from cstardb.edits import accessors
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches, insert_rows
from cstardb.storage.changes import CATALOGUE, Slot, Step, in_slot, log_steps, logged

SIMULATION = tuple(column.name for column in models.Simulation.__table__.columns if column.name != "id")
"""Attributes of the simulated ensemble."""


class Attribute(Protocol):
    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]: ...

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None: ...


@dataclass(frozen=True)
class _Column:
    model: Any
    name: str

    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        query = select(self.model.id, getattr(self.model, self.name))
        return _looked_up(session, query, slots)

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None:
        if self.name == "name" and len(steps) > 1:  # Two rows may be trading names.
            self._set(session, [step._replace(new=uuid.uuid4().hex) for step in steps])
        self._set(session, steps)

    def _set(self, session: Session, steps: Sequence[Step]) -> None:
        ids = defaultdict(list)
        for step in steps:
            ids[step.new].append(step.slot.id)
        for value, own in ids.items():
            for batch in batches(own):
                statement = update(self.model.__table__).where(among(self.model.id, batch))
                session.execute(statement.values({self.name: value}))


class _Retraction:
    """Its value is the reason."""

    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        return _looked_up(session, select(models.Retraction.result_id, models.Retraction.reason), slots)

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None:
        table: Any = models.Retraction.__table__
        for batch in batches(step.slot.id for step in steps if step.old is not None):
            session.execute(delete(table).where(among(table.c.result_id, batch)))
        rows = ((step.slot.id, activity_id, step.new) for step in steps if step.new is not None)
        insert_rows(session, models.Retraction, "result_id activity_id reason", rows)


class _Logged:
    """The log is its only home: the newest change holds."""

    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        return [[None, *(x.step.new for x in logged(session, *in_slot(slot)))][-1] for slot in slots]

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None:
        pass


@dataclass(frozen=True)
class _OneByOne:
    get: Callable[[Session, Slot], Any]
    set: Callable[[Session, Step, int], None]

    def read(self, session: Session, slots: Sequence[Slot]) -> list[Any]:
        return [json.loads(json.dumps(self.get(session, slot))) for slot in slots]

    def write(self, session: Session, steps: Sequence[Step], activity_id: int) -> None:
        for step in steps:
            self.set(session, step, activity_id)
            session.flush()


IN_PLACE: dict[tuple[str, str], Attribute] = {
    ("ensemble", "name"): _Column(models.Ensemble, "name"),
    ("ensemble", "removed"): _Column(models.Ensemble, "removed"),
    **{
        ("ensemble", name): _OneByOne(accessors.of_simulation, accessors.set_of_simulation)
        for name in SIMULATION
    },
    ("ensemble", "parameter"): _OneByOne(accessors.parameter, accessors.set_parameter),
    ("flavour", "name"): _OneByOne(accessors.of_flavour, accessors.set_with_variants),
    ("flavour", "multiplicity"): _OneByOne(accessors.of_flavour, accessors.set_with_variants),
    ("flavour", "operator"): _OneByOne(accessors.operator, accessors.set_operator),
    ("flavour", "kappa"): _Column(models.Flavour, "kappa"),
    ("flavour", "rational"): _OneByOne(accessors.rational, accessors.set_rational),
    ("flavour", "term"): _OneByOne(accessors.term, accessors.set_term),
    ("replica", "name"): _Column(models.Replica, "name"),
    ("replica", "removed"): _Column(models.Replica, "removed"),
    ("replica", "history"): _OneByOne(accessors.history, accessors.set_history),
    ("configuration", "removed"): _Column(models.Configuration, "removed"),
    ("configuration", "trajectory"): _Column(models.Configuration, "trajectory"),
    ("configuration", "field"): _OneByOne(accessors.field, accessors.set_field),
    ("result", "retraction"): _Retraction(),
}
"""Their rows hold only the present value, so that queries need not read the log."""

_APPENDED: dict[tuple[str, str], Attribute] = {
    ("replica", "cut"): _OneByOne(accessors.cut, accessors.set_cut),
    ("location", "copy"): _OneByOne(accessors.copy, accessors.set_copy),
    (CATALOGUE, "formula"): _OneByOne(accessors.formula, accessors.set_formula),
}
"""They have tables of their own, in which the newest row holds."""


def present_values(session: Session, slots: Iterable[Slot]) -> dict[Slot, Any]:
    groups = defaultdict(list)
    for slot in slots:
        groups[slot.record, slot.attribute].append(slot)
    pairs = (zip(own, _attribute(key).read(session, own), strict=True) for key, own in groups.items())
    return {slot: value for own in pairs for slot, value in own}


def last_author(session: Session, slot: Slot) -> int | None:
    """The activity that gave a logged slot its present value, if it was changed at all."""
    query = select(models.Change.activity_id).where(*in_slot(slot))
    return session.scalar(query.order_by(models.Change.id.desc()).limit(1))


def statements(session: Session, wanted: dict[Slot, Any]) -> list[Step]:
    """Also for those that have the value already, so that they keep it if the edit that gave it is undone."""
    now, plain = present_values(session, wanted), json.loads(json.dumps(list(wanted.values())))
    return [Step(slot, now[slot], new) for slot, new in zip(wanted, plain, strict=True)]


def steps_to(session: Session, wanted: dict[Slot, Any]) -> list[Step]:
    """For those that have another value now."""
    return [step for step in statements(session, wanted) if step.old != step.new]


def apply_steps(session: Session, activity_id: int, steps: Sequence[Step]) -> None:
    """The log comes first, since PostgreSQL lets a contributor change only what is logged."""
    log_steps(session, activity_id, steps)
    write_values(session, activity_id, steps)


def write_values(session: Session, activity_id: int, steps: Iterable[Step]) -> None:
    """Removals come first and returns last, so that a name is free before it is taken."""
    groups = defaultdict(list)
    for step in (x for x in steps if x.old != x.new):
        turn = (0 if step.new else 2) if step.slot.attribute == "removed" else 1
        groups[turn, step.slot.record, step.slot.attribute].append(step)
    for (_, record, name), own in sorted(groups.items()):
        session.flush()
        _attribute((record, name)).write(session, own, activity_id)
        session.expire_all()


def _attribute(key: tuple[str, str]) -> Attribute:
    return IN_PLACE.get(key) or _APPENDED.get(key) or _Logged()


def _looked_up(session: Session, query: Any, slots: Sequence[Slot]) -> list[Any]:
    """The query gives an id and a value."""
    found: dict[int, Any] = {}
    for batch in batches(slot.id for slot in slots):
        found.update(session.execute(query.where(among(query.selected_columns[0], batch))).all())
    return [found.get(slot.id) for slot in slots]
