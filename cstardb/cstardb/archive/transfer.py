"""Copies the rows of an archive into the catalogue under their new ids.

A row that both sides have is equal, or gains what it lacked, or is a conflict.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from sqlalchemy import JSON, Connection, Table, func, select

from cstardb.archive.conflicts import Conflicts, name_row, name_value
from cstardb.archive.identity import PLAQUETTE_TOLERANCE, Identities
from cstardb.archive.layout import TABLES, first_key, is_part, numbered_by, target_of, with_other_ids
from cstardb.archive.rows import BATCH, rows_with, selection, stream, update_row
from cstardb.storage.bulk_rows import Row, batches, converted, insert_batch
from cstardb.storage.models.base import traits_of
from cstardb.storage.models.provenance import ACTIVE_STATES

_Fields = dict[str, Any]

# All else of a job or a task is progress. A retry even asks anew.
_SUBJECT_OF_A_JOB = ("ensemble_id", "kind", "label", "configuration_id")


class Transfer:
    """After the first conflict it only compares, to name the others too."""

    def __init__(self, archive: Connection, catalogue: Connection, identities: Identities) -> None:
        self._archive, self._catalogue, self._identities = archive, catalogue, identities
        self._reconciler = _Reconciler()
        self.conflicts = Conflicts()
        self.added: Counter[str] = Counter()
        self.updated: Counter[str] = Counter()

    def copy_all(self, progress: Callable[[int, int], None]) -> None:
        counts = (select(func.count()).select_from(table) for table in TABLES.values())
        done, total = 0, sum(self._archive.scalars(count).one() for count in counts)
        for table in TABLES.values():
            for rows in self._copy(table):
                progress(done := done + rows, total)

    def _copy(self, table: Table) -> Iterator[int]:
        """Yields the number of rows of each batch as it is done."""
        names, first = table.columns.keys(), first_key(table)
        key_of = _getter([names.index(column.name) for column in table.primary_key])
        first_new = self._identities.first_new[str(numbered_by(first))]
        postponed: list[tuple[Row, _Fields]] = []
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
                insert_batch(self._catalogue, table, _without_links_ahead(table, new, postponed))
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
        if adapted := _ON_ARRIVAL.get(table.name):
            return [tuple(adapted(dict(zip(names, row, strict=True))).values()) for row in rows]
        return rows

    def _reconcile(
        self,
        table: Table,
        key: Row,
        ours: Row,
        theirs: Row,
        original: Row,
        postponed: list[tuple[Row, _Fields]],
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

    def _name_difference(self, table: Table, columns: list[str], here: _Fields, archived: _Fields) -> str:
        row = name_row(self._archive, table, **{c.name: archived[c.name] for c in table.primary_key})
        differences = (
            f"{name.removesuffix('_id')} is {name_value(self._catalogue, table.c[name], here[name])} in the "
            f"catalogue and {name_value(self._archive, table.c[name], archived[name])} in the archive"
            for name in columns
        )
        return f"{row}: {'; '.join(differences)}"


def _getter(positions: list[int]) -> Callable[[Row], Row]:
    return itemgetter(*positions) if len(positions) > 1 else itemgetter(slice(positions[0], positions[0] + 1))


def _without_links_ahead(table: Table, rows: list[Row], postponed: list[tuple[Row, _Fields]]) -> list[Row]:
    """After an earlier merge, a result may build on one with a higher id. That link is set last."""
    for position, column in enumerate(table.columns):
        if (target := target_of(column)) is not None and target.table is table:
            own = table.columns.keys().index(target.name)
            for n, row in enumerate(rows):
                if row[position] is not None and row[position] > row[own]:
                    postponed.append(((row[own],), {column.name: row[position]}))
                    rows[n] = (*row[:position], None, *row[position + 1 :])
    return rows


class _Verdict(NamedTuple):
    updates: _Fields
    conflicts: list[str]
    """Names of columns."""


def _arriving_analysis(row: _Fields) -> _Fields:
    """A digest of the other catalogue's ids could be that of a different analysis here."""
    return row | {"fingerprint": ""}


def _arriving_job(row: _Fields) -> _Fields:
    """One that is under way is the other catalogue's to follow, and must not hold back the same work here."""
    if row["state"] not in ACTIVE_STATES:
        return row
    message = f"it was still {row['state']} in another catalogue when that was exported"
    return row | {"state": "cancelled", "message": message, "finished_at": None}


_ON_ARRIVAL = {"analysis": _arriving_analysis, "job": _arriving_job}


class _Reconciler:
    def __init__(self) -> None:
        self._advanced_jobs: set[int] = set()

    def compare(self, table: Table, ours: _Fields, theirs: _Fields) -> _Verdict:
        differing = [name for name in ours if not _same(table, name, ours[name], theirs[name])]
        if table.name in ("job", "task"):
            progress = {name: theirs[name] for name in differing if name not in _SUBJECT_OF_A_JOB}
            conflicts = [name for name in differing if name in _SUBJECT_OF_A_JOB]
            return _Verdict(progress if self._has_advanced(table, ours, theirs) else {}, conflicts)
        if table.name == "flavour" and ours["simulated_id"] is not None:
            # A variant is known by the parameters of its rational, whichever row holds them.
            differing = [name for name in differing if name != "rational_id"]
        unknown = [
            x for x in differing if x in traits_of(table).filled_in_later and None in (ours[x], theirs[x])
        ]
        return _Verdict(
            {name: theirs[name] for name in unknown if ours[name] is None},
            [name for name in differing if name not in unknown],
        )

    def _has_advanced(self, table: Table, ours: _Fields, theirs: _Fields) -> bool:
        """A job that is under way here, and a task that is done, are never set back."""
        if table.name == "task":
            return ours["state"] != "done" and (
                theirs["state"] == "done" or ours["job_id"] in self._advanced_jobs
            )
        if ours["state"] in (*ACTIVE_STATES, "succeeded") or theirs["finished_at"] is None:
            return False
        if (
            ours["finished_at"] is None
            or theirs["state"] == "succeeded"
            or theirs["finished_at"] > ours["finished_at"]
        ):
            self._advanced_jobs.add(ours["id"])
        return ours["id"] in self._advanced_jobs


def _same(table: Table, name: str, ours: Any, theirs: Any) -> bool:
    # Both sides may have made the same row for themselves, and then its author differs.
    if ours == theirs or name == "activity_id" or name in traits_of(table).may_differ:
        return True
    if ours is None or theirs is None:
        return False
    if table.name == "gauge_field" and name.startswith("plaquette"):
        return bool(abs(ours - theirs) <= PLAQUETTE_TOLERANCE)
    if isinstance(table.c[name].type, JSON):
        ours, theirs = json.loads(ours), json.loads(theirs)
    if (table.name, name) == ("activity", "parameters"):
        # Migrations fill these in from the rows that each side has.
        ours, theirs = (x | {"reason": None, "withdraws": None} for x in (ours, theirs))
    # Each side may have run the Remez algorithm for itself.
    return _close(ours, theirs, 1e-12 if table.name == "rational" else 0.0)


def _close(ours: Any, theirs: Any, tolerance: float) -> bool:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_close(ours[k], theirs[k], tolerance) for k in ours)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(
            _close(a, b, tolerance) for a, b in zip(ours, theirs, strict=True)
        )
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=tolerance) or (math.isnan(ours) and math.isnan(theirs))
    return bool(ours == theirs)
