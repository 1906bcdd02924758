"""The log of changes: what each edit has set, and what stood there before. `editing` writes it."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, select
from sqlalchemy.orm import Session

from cstardb.storage.models import Change, Simulation
from cstardb.storage.models.provenance import RECORDS

CATALOGUE = "catalogue"
"""The record of what belongs to no row, such as a formula. Its id is 0."""
SIMULATION = tuple(column.name for column in Simulation.__table__.columns if not column.primary_key)
"""The attributes of the simulated ensemble."""


class Slot(NamedTuple):
    """One thing that can be changed."""

    record: str
    id: int
    attribute: str
    item: str = ""

    @property
    def kind(self) -> tuple[str, str]:
        return self.record, self.attribute


class Step(NamedTuple):
    """Its values are plain JSON data. None means that there is none."""

    slot: Slot
    old: Any
    new: Any

    @property
    def reverse(self) -> "Step":
        return Step(self.slot, self.new, self.old)


class Logged(NamedTuple):
    activity_id: int
    step: Step


def logged(source: Session | Connection, *conditions: ColumnElement[bool]) -> Iterator[Logged]:
    """The oldest first."""
    for row in source.execute(select(Change.__table__).where(*conditions).order_by(Change.id)).all():
        slot = Slot(row.record, getattr(row, f"{row.record}_id", 0), row.attribute, row.item)
        old, new = (None if text is None else json.loads(text) for text in (row.old_value, row.new_value))
        yield Logged(row.activity_id, Step(slot, old, new))


def in_slot(slot: Slot) -> list[ColumnElement[bool]]:
    row = [getattr(Change, f"{slot.record}_id") == slot.id] if slot.record in RECORDS else []
    return [*row, Change.attribute == slot.attribute, Change.item == slot.item]


def net(steps: Iterable[Step]) -> list[Step]:
    """One step for each slot, from its first value to its last, unless those are equal."""
    found: dict[Slot, Step] = {}
    for step in steps:
        found[step.slot] = found.get(step.slot, step)._replace(new=step.new)
    return [step for step in found.values() if step.old != step.new]


def last_author(session: Session, slot: Slot) -> int | None:
    """The activity that gave a logged slot its present value, if it was changed at all."""
    query = select(Change.activity_id).where(*in_slot(slot))
    return session.scalar(query.order_by(Change.id.desc()).limit(1))
