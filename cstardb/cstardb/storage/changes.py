"""The log of changes: what each edit has set, and what stood there before. `cstardb.edits` acts on it."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, select
from sqlalchemy.orm import Session

from cstardb.storage.bulk_rows import insert_rows
from cstardb.storage.models import Change

RECORDS = ("ensemble", "flavour", "replica", "configuration", "location", "result", "analysis")
CATALOGUE = "catalogue"
"""The record of what belongs to no row, such as a formula. Its id is 0."""

RESULT_SLOTS = {
    "scan": ("field_id", "operator_id"),
    "sign": ("field_id", "operator_id", "kappa"),
    "spectrum": ("field_id", "operator_id", "kappa"),
    "factor": ("configuration_id", "term_id"),
    "whole_weight": ("ensemble_id", "configuration_id"),
    "measurement": ("configuration_id", "name"),
    "flow": ("configuration_id", "gauge_group"),
    "correlator": ("configuration_id", "first_flavour_id", "second_flavour_id", "channel", "dressing"),
    "imported_correlator": ("ensemble_id", "name", "configuration_id", "source"),
}
"""Results that agree in these columns supersede each other."""


class Slot(NamedTuple):
    """One thing that can be changed."""

    record: str
    id: int
    attribute: str
    item: str = ""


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


def log_steps(session: Session, activity_id: int, steps: Iterable[Step]) -> None:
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
    ids = " ".join(f"{record}_id" for record in RECORDS)
    insert_rows(session, Change, f"activity_id record {ids} attribute item old_value new_value", rows)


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
