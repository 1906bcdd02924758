"""The steps that bring results, configurations, replicas and histories to what the standing entries make of them."""

import json
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.dependants import with_descendants
from cstardb.ensembles.standing.fates import Fate, Standing
from cstardb.ensembles.standing.supplies import history_rows
from cstardb.storage.activities import MERGE, RETRACT, UNDO, is_edit
from cstardb.storage.bulk_rows import rows_among
from cstardb.storage.changes import Slot, Step, logged
from cstardb.storage.editing import HISTORIES, history_columns, history_key, present_values
from cstardb.storage.models import Change, Result, Retraction

Row = list[Any]


def results_in_log(session: Session, activity_ids: Collection[int]) -> set[int]:
    """Those that these entries have made, retracted or restored."""
    query = (
        select(Result.id)
        .where(Result.activity_id.in_(activity_ids))
        .union(
            select(Retraction.result_id).where(Retraction.activity_id.in_(activity_ids)),
            select(Change.result_id).where(
                Change.activity_id.in_(activity_ids), Change.attribute == "retraction"
            ),
        )
    )
    return set(session.scalars(query))


def steps_of_results(standing: Standing, result_ids: set[int]) -> list[Step]:
    """Also of those that build on them, since a result is retracted with its base."""
    session, ids = standing.session, with_descendants(standing.session, result_ids)
    links = select(Result.id, Result.builds_on_id, Result.activity_id)
    rows, fates = (
        {row.id: row for row in rows_among(session, links, Result.id, ids)},
        standing.of_results(ids),
    )
    bases = {row.builds_on_id for row in rows.values() if row.builds_on_id}
    slots = (Slot("result", key, "retraction") for key in ids | bases)
    now = {slot.id: reason for slot, reason in present_values(session, slots).items()}

    def due_reason(key: int) -> Any:
        while key in fates and fates[key].suppliers and rows[key].builds_on_id:
            key = rows[key].builds_on_id
        if key not in fates:
            return now[key]
        if cause := fates[key].cause:
            reason = cause.parameters.get("reason")
            return str(reason) if cause.kind == RETRACT else f"{cause.kind}: {reason}"
        maker = "edit" if is_edit(standing.entry(rows[key].activity_id)) else "import"
        return None if fates[key].suppliers else f"its {maker} was undone"

    steps = (Step(Slot("result", key, "retraction"), now[key], due_reason(key)) for key in sorted(ids))
    return [step for step in steps if step.old != step.new]


def steps_of_removals(session: Session, fates: Mapping[Slot, Fate]) -> list[Step]:
    now = present_values(session, fates)
    steps = (Step(slot, now[slot], not fate.suppliers) for slot, fate in fates.items())
    return [step for step in steps if step.old != step.new]


class History:
    """One table of one replica. A withdrawn row has left it, and only the log has it."""

    def __init__(self, standing: Standing, replica_id: int, table: str) -> None:
        self._standing, self._replica_id, self._table = standing, replica_id, table
        self._model = HISTORIES[table]
        self._numbers = cache(lambda what: standing.supplied_numbers(replica_id, what))
        self.contradicted_by: set[int] = set()
        """The activities that have stored other values in the place of rows that are to come back."""

    def steps(self) -> Iterator[Step]:
        model, session = self._model, self._standing.session
        query = select(model.activity_id, *history_columns(model)).filter_by(replica_id=self._replica_id)
        now = {self._key(row): (author, row) for author, *row in session.execute(query)}
        due = {
            key: row for key, (author, row) in now.items() if self._is_kept(author) or self._is_supplied(row)
        }
        for author, row in self._withdrawn():
            key, is_back = self._key(row), self._is_taken_back(author)
            if key not in due and (is_back or self._is_supplied(row)):
                due[key] = row
            elif is_back and key in now and json.dumps(now[key][1]) != json.dumps(row):
                self.contradicted_by.add(self._standing.root(now[key][0]).id)
        if numbers := [key[0] for key in due.keys() ^ now.keys()]:
            first, last = min(numbers), max(numbers)
            slot = Slot("replica", self._replica_id, "history", f"{self._table} {first} {last}")
            new = [due[key] for key in sorted(due) if first <= key[0] <= last]
            yield Step(slot, present_values(session, [slot])[slot], new)

    def _key(self, row: Row) -> tuple[Any, ...]:
        return history_key(self._model, row)

    def _is_supplied(self, row: Row) -> bool:
        number, *rest = self._key(row)
        return number in self._numbers(history_rows(self._table, *rest[:1]))

    def _is_kept(self, author: int) -> bool:
        """By the activity that wrote it, which may be an undo."""
        root = self._standing.root(author)
        return root.kind != MERGE and self._standing.stands(root.id)

    def _is_taken_back(self, author: int) -> bool:
        return self._standing.entry(author).kind == UNDO and self._is_kept(author)

    def _withdrawn(self) -> Iterator[tuple[int, Row]]:
        """With the activity that did it. Those of an undo that is taken back come first, and else the newest."""
        own = Change.replica_id == self._replica_id, Change.attribute == "history"
        changes = [
            x for x in logged(self._standing.session, *own) if x.step.slot.item.split()[0] == self._table
        ]
        changes.reverse()
        for author, (_, old, new) in sorted(changes, key=lambda x: not self._is_taken_back(x.activity_id)):
            left = set(map(self._key, new))
            yield from ((author, row) for row in old if self._key(row) not in left)


def histories_of(standing: Standing, replica_id: int, fate: Fate) -> list[History]:
    """Those of a replica that nothing supplies are hidden with it, and left alone."""
    return [History(standing, replica_id, table) for table in HISTORIES] if fate.is_supplied else []
