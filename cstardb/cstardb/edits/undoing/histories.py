"""The steps that bring the history of a replica to what the standing entries have supplied."""

import json
from collections.abc import Iterator
from functools import cache
from typing import Any

from sqlalchemy import select

from cstardb.ensembles.standing.entries import Standing
from cstardb.ensembles.standing.supplies import history_rows
from cstardb.storage.activities import MERGE, UNDO
from cstardb.storage.changes import Slot, Step, logged
from cstardb.storage.editing import HISTORIES, history_columns, history_key, present_values
from cstardb.storage.models import Change

Row = list[Any]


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


def histories_of(standing: Standing, replica_id: int) -> list[History]:
    return [History(standing, replica_id, table) for table in HISTORIES]
