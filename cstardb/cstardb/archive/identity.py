"""Finds which rows of an archive the catalogue has already, and gives the others their ids."""

from collections import Counter, defaultdict
from itertools import count
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, Table, select

from cstardb.archive.layout import RESULT, TABLES, is_result, natural_key, numbered_by
from cstardb.archive.lineage import PAIRED, Lineage
from cstardb.archive.rows import Row, converted, next_id, rows_with, stream
from cstardb.storage.bulk_rows import batches
from cstardb.storage.models.base import traits_of

PLAQUETTE_TOLERANCE = 1e-5
"""A log gives only so many digits."""

WITHOUT_NATURAL_KEY = (*PAIRED, "result")
"""A result is known by its sign, factor or measurement."""


class Entry(NamedTuple):
    id: int
    activity_id: int


class Contest(NamedTuple):
    """The rows of one slot on each side, oldest first, where the archive's do not simply follow on."""

    table: Table
    ours: list[Entry]
    theirs: list[Entry]


class Identities:
    def __init__(self, archive: Connection, catalogue: Connection, fills_in: bool = True) -> None:
        """Without `fills_in`, fields that have no checksum stay unmatched, and nothing is written."""
        self._archive, self._catalogue = archive, catalogue
        numbered = [table for table in TABLES.values() if table.autoincrement_column is not None]
        self.ids: dict[str, dict[int, int]] = {table.name: {} for table in numbered}
        """For each table, from the archive's ids to the catalogue's."""
        self.first_new = {table.name: next_id(catalogue, table) for table in numbered}
        self.contests: list[Contest] = []
        self.updated: Counter[str] = Counter()
        self.clashes = Lineage(archive, catalogue, self.ids).clashes
        # Changes come last, since they point to results, whose ids the tables of signs and factors give.
        for table in sorted(TABLES.values(), key=lambda table: table.name == "change"):
            if (is_result(table) or table in numbered) and table.name not in WITHOUT_NATURAL_KEY:
                self._match(table)
            if table.name == "configuration" and fills_in:
                self._match_fields_without_checksum()
        for table in numbered:
            ids, fresh = self.ids[table.name], count(self.first_new[table.name])
            for (theirs,) in stream(archive, select(table.c.id).order_by(table.c.id)):
                if theirs not in ids:
                    ids[theirs] = next(fresh)

    def _match(self, table: Table) -> None:
        key, ids = natural_key(table), self.ids[str(numbered_by(table.c.id))]
        slot = traits_of(table).slot
        assert key[: len(slot)] == slot
        source = table.join(RESULT, RESULT.c.id == table.c.id) if is_result(table) else table
        author = RESULT.c.activity_id if is_result(table) else table.c.get("activity_id", table.c.id)
        columns = [author if name == "activity_id" else table.c[name] for name in key]
        query = select(table.c.id, author, *columns).select_from(source).order_by(table.c.id)
        # An id that the catalogue does not have becomes None, and matches nothing.
        known = {n: self.ids[name].get for n, c in enumerate(columns, 2) if (name := numbered_by(c))}
        # A few owners at a time, such as configurations, with all their rows on both sides.
        owners = defaultdict(list)
        for (value,) in stream(self._archive, select(columns[0]).distinct()):
            if (here := known[2](value) if 2 in known else value) is not None:
                owners[here].append(value)
        for batch in batches(owners, 200):
            ours = list(rows_with(self._catalogue, query, columns[0], batch))
            if not ours:
                continue
            theirs = rows_with(self._archive, query, columns[0], [v for here in batch for v in owners[here]])
            translated = converted(list(theirs), known)
            candidates = _grouped(ours, len(key))
            for value, entries in _grouped(translated, len(key)).items():
                ids.update((a.id, b.id) for a, b in zip(entries, candidates.get(value, ()), strict=False))
            our_slots = _grouped(ours, len(slot)) if slot else {}
            for value, entries in _grouped(translated, len(slot)).items() if slot else ():
                own, shared = our_slots.get(value, []), [ids.get(entry.id) for entry in entries]
                if None in shared and [entry.id for entry in own] != shared[: len(own)]:
                    self.contests.append(Contest(table, own, entries))

    def _match_fields_without_checksum(self) -> None:
        """Such a field is known by its configuration."""
        configuration, field = TABLES["configuration"], TABLES["gauge_field"]
        query: Select[Any] = select(
            configuration.c.id, field.c.id, field.c.sha256, field.c.plaquette_su3, field.c.plaquette_u1
        ).join_from(configuration, field)
        pairs, ids = self.ids["configuration"], self.ids["gauge_field"]
        ours = {
            row[0]: row[1:] for row in rows_with(self._catalogue, query, configuration.c.id, pairs.values())
        }
        for key, field_id, sha256, *plaquettes in rows_with(self._archive, query, configuration.c.id, pairs):
            our_id, our_sha256, *our_plaquettes = ours[pairs[key]]
            if sha256 is not None and our_sha256 is not None:
                continue
            agree = all(
                a is None or b is None or abs(a - b) <= PLAQUETTE_TOLERANCE
                for a, b in zip(plaquettes, our_plaquettes, strict=True)
            )
            if ids.setdefault(field_id, our_id) != our_id and agree and our_sha256 is None:
                self._replace_field(our_id, ids[field_id])

    def _replace_field(self, without_file: int, real: int) -> None:
        """The archive tells which file a configuration has, and the catalogue knows that file from elsewhere."""
        field = TABLES["gauge_field"]
        for table in TABLES.values():
            for column in table.columns:
                if column.references(field.c.id):
                    self._catalogue.execute(
                        table.update().where(column == without_file).values({column: real})
                    )
        self._catalogue.execute(field.delete().where(field.c.id == without_file))
        self.updated["configuration"] += 1


def _grouped(rows: list[Row], width: int) -> dict[Row, list[Entry]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[2 : 2 + width]].append(Entry(row[0], row[1]))
    return groups
