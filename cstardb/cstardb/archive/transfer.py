"""Copies the rows of an archive into the catalogue under their new ids, and compares those that it has."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

from sqlalchemy import Connection, Table, func, select

from cstardb.archive.conflicts import Conflicts, name_row, name_value
from cstardb.archive.identity import Identities
from cstardb.archive.layout import first_key, is_part, numbered_by, target_of, with_other_ids
from cstardb.archive.reconcile import ADAPTED, Fields, Reconciler, on_arrival
from cstardb.archive.rows import (
    BATCH,
    Row,
    converted,
    insert_rows,
    rows_with,
    selection,
    stream,
    update_row,
)
from cstardb.storage.bulk_rows import batches
from cstardb.storage.models.base import traits_of


class Transfer:
    """After the first conflict it only compares, to name the others too."""

    def __init__(self, archive: Connection, catalogue: Connection, identities: Identities) -> None:
        self._archive, self._catalogue, self._identities = archive, catalogue, identities
        self._reconciler = Reconciler()
        self.conflicts = Conflicts()
        self.added: Counter[str] = Counter()
        self.updated: Counter[str] = Counter()

    def copy(self, table: Table) -> Iterator[int]:
        """Yields the number of rows of each batch as it is done."""
        names, first = table.columns.keys(), first_key(table)
        key_of = _getter([names.index(column.name) for column in table.primary_key])
        first_new = self._identities.first_new[str(numbered_by(first))]
        postponed: list[tuple[Row, Fields]] = []
        if is_part(table):
            self._compare_numbers_of_parts(table)
        for originals in self._batches(table):
            rows = self._translated(table, originals)
            old = {value for row in rows if (value := key_of(row)[0]) < first_new}
            ours = {key_of(row): row for row in rows_with(self._catalogue, selection(*table.c), first, old)}
            new = []
            for original, row in zip(originals, rows, strict=True):
                key = key_of(row)
                if key in ours:
                    if ours[key] != row:
                        self._reconcile(table, key, ours[key], row, original, postponed)
                elif key[0] in old and is_part(table):
                    self.conflicts.add(table, partial(self._name_parts, table, key_of(original)[0]))
                else:
                    new.append(row)
            if not self.conflicts:
                insert_rows(self._catalogue, table, _without_links_ahead(table, new, postponed))
            self.added[table.name] += len(new)
            yield len(rows)
        for key, values in () if self.conflicts else postponed:
            update_row(self._catalogue, table, key, values)

    def _batches(self, table: Table) -> Iterator[list[Row]]:
        """Rows that begin with the same key stay together, so that the catalogue's are fetched once."""
        rows = stream(self._archive, selection(*table.columns).order_by(*table.primary_key))
        if len(table.primary_key) == 1:
            yield from batches(rows)
            return
        batch: list[Row] = []
        for _, group in groupby(rows, itemgetter(table.columns.keys().index(first_key(table).name))):
            batch += group
            if len(batch) >= BATCH:
                yield batch
                batch = []
        yield batch

    def _translated(self, table: Table, rows: list[Row]) -> list[Row]:
        ids, names = self._identities.ids, table.columns.keys()
        changes: dict[int, Callable[[Any], Any]] = {}
        for position, column in enumerate(table.columns):
            if numbered := numbered_by(column):
                changes[position] = ids[numbered].__getitem__
            elif inner := traits_of(table).ids_in_json.get(column.name):
                changes[position] = partial(with_other_ids, ways=inner.ways, ids=ids[inner.of])
        rows = converted(rows, changes)
        if table.name in ADAPTED:
            return [tuple(on_arrival(table, dict(zip(names, row, strict=True))).values()) for row in rows]
        return rows

    def _reconcile(
        self,
        table: Table,
        key: Row,
        ours: Row,
        theirs: Row,
        original: Row,
        postponed: list[tuple[Row, Fields]],
    ) -> None:
        here, there, archived = (
            dict(zip(table.c.keys(), row, strict=True)) for row in (ours, theirs, original)
        )
        updates, conflicts = self._reconciler.compare(table, here, there)
        if conflicts:
            self.conflicts.add(table, partial(self._name_difference, table, conflicts, here, archived))
        elif updates:
            postponed.append((key, updates))
            self.updated[table.name] += 1

    def _compare_numbers_of_parts(self, table: Table) -> None:
        link = first_key(table)
        parent, numbered = target_of(link), str(numbered_by(link))
        assert parent is not None
        ids, first_new = self._identities.ids[numbered], self._identities.first_new[numbered]
        known = [key for (key,) in stream(self._archive, select(parent).distinct()) if ids[key] < first_new]
        query = select(link, func.count()).group_by(link)
        ours: dict[int, int] = dict(rows_with(self._catalogue, query, link, map(ids.__getitem__, known)))
        theirs: dict[int, int] = dict(rows_with(self._archive, query, link, known))
        for key in known:
            if ours.get(ids[key], 0) > theirs.get(key, 0):
                self.conflicts.add(table, partial(self._name_parts, table, key))

    def _name_parts(self, table: Table, key: int) -> str:
        parent = target_of(first_key(table))
        assert parent is not None
        parts = table.name.rpartition("_")[2]
        return (
            f"{name_row(self._archive, parent.table, **{parent.name: key})} has other {parts}s in the archive"
        )

    def _name_difference(self, table: Table, columns: list[str], here: Fields, archived: Fields) -> str:
        row = name_row(self._archive, table, **{c.name: archived[c.name] for c in table.primary_key})
        differences = (
            f"{name.removesuffix('_id')} is {name_value(self._catalogue, table.c[name], here[name])} in the "
            f"catalogue and {name_value(self._archive, table.c[name], archived[name])} in the archive"
            for name in columns
        )
        return f"{row}: {'; '.join(differences)}"


def _getter(positions: list[int]) -> Callable[[Row], Row]:
    return itemgetter(*positions) if len(positions) > 1 else itemgetter(slice(positions[0], positions[0] + 1))


def _without_links_ahead(table: Table, rows: list[Row], postponed: list[tuple[Row, Fields]]) -> list[Row]:
    """After an earlier merge, a result may build on one with a higher id. That link is set last."""
    for position, column in enumerate(table.columns):
        if (target := target_of(column)) is not None and target.table is table:
            own = table.columns.keys().index(target.name)
            for n, row in enumerate(rows):
                if row[position] is not None and row[position] > row[own]:
                    postponed.append(((row[own],), {column.name: row[position]}))
                    rows[n] = (*row[:position], None, *row[position + 1 :])
    return rows
