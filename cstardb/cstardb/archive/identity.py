"""Finds which rows of an archive the catalogue has already, and gives the others their ids.

Most rows are known by a natural key. Ensembles, flavours, replicas and configurations may have been renamed, so
`Lineage` pairs them first.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, Table, func, null, select

from cstardb.archive.layout import RESULT, TABLES, is_result, natural_key, numbered_by
from cstardb.archive.rows import next_id, rows_with, stream
from cstardb.storage.activities import CONFIG_REMOVE
from cstardb.storage.bulk_rows import Row, batches, converted
from cstardb.storage.models.base import traits_of

PAIRED = ("simulation", "ensemble", "flavour", "rational", "replica", "configuration")

_ACTIVITY, _ENSEMBLE, _REPLICA, _CONFIGURATION, _FIELD = (
    TABLES[name] for name in ("activity", "ensemble", "replica", "configuration", "gauge_field")
)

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


_Groups = dict[Row, list[Entry]]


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
            if slot:
                self._note_contests(table, ids, _grouped(ours, len(slot)), _grouped(translated, len(slot)))

    def _note_contests(self, table: Table, ids: dict[int, int], ours: _Groups, theirs: _Groups) -> None:
        for slot, entries in theirs.items():
            own, shared = ours.get(slot, []), [ids.get(entry.id) for entry in entries]
            if None in shared and [entry.id for entry in own] != shared[: len(own)]:
                self.contests.append(Contest(table, own, entries))

    def _match_fields_without_checksum(self) -> None:
        """Such a field is known by its configuration."""
        configuration, field = _CONFIGURATION, _FIELD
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


def _grouped(rows: list[Row], width: int) -> _Groups:
    groups = defaultdict(list)
    for row in rows:
        groups[row[2 : 2 + width]].append(Entry(row[0], row[1]))
    return groups


class _Named(NamedTuple):
    id: int
    origin: str
    """The uuid of the activity that made it."""
    name: Any
    removed: bool
    first_name: Any
    checksum: str | None
    """Of a configuration's file. For a replica, of its first one."""
    is_taken_out: bool
    """By `config remove`, which must hold for the other side's own row of that name too."""


class Lineage:
    """Rows are one if one activity made both.

    Failing that, two people may each have registered the same thing, and the present name decides. Last comes the
    first name, if there is other evidence.
    """

    def __init__(self, archive: Connection, catalogue: Connection, ids: dict[str, dict[int, int]]) -> None:
        """Fills in `ids`, from the archive's to the catalogue's."""
        self._sides, self._ids = (archive, catalogue), ids
        self.clashes: list[str] = []
        """Names that two different rows would have."""
        theirs, ours = ({uuid for (uuid,) in stream(x, select(_ACTIVITY.c.uuid))} for x in self._sides)
        self._shared = theirs & ours
        self._pair_flavours(self._pair_ensembles())
        for pair in ids["simulation"].items():
            self._pair("replica", *map(_replicas, self._sides, pair))
        for pair in ids["replica"].items():
            self._pair("configuration", *map(_configurations, self._sides, pair))

    def _pair_ensembles(self) -> dict[int, int]:
        """Gives those that are paired by an activity, and not just by their name."""
        ids, link = self._ids["ensemble"], TABLES["ensemble_activity"]
        query = select(_ACTIVITY.c.uuid, func.min(link.c.ensemble_id)).join_from(link, _ACTIVITY)
        query = query.group_by(_ACTIVITY.c.uuid).having(func.count() == 1).order_by(func.min(_ACTIVITY.c.id))
        theirs, ours = (dict[Any, int](stream(x, query)) for x in self._sides)
        for uuid, key in theirs.items():
            if uuid in ours and key not in ids and ours[uuid] not in ids.values():
                ids[key] = ours[uuid]
        related = dict(ids)
        self._pair("ensemble", *map(_ensembles, self._sides))
        simulations = select(_ENSEMBLE.c.id, _ENSEMBLE.c.simulation_id).where(_ENSEMBLE.c.parent_id.is_(None))
        theirs, ours = (dict[Any, int](stream(x, simulations)) for x in self._sides)
        self._ids["simulation"] |= {theirs[a]: ours[b] for a, b in ids.items() if a in theirs and b in ours}
        return related

    def _pair(self, table: str, theirs: Sequence[_Named], ours: Sequence[_Named]) -> None:
        def has_evidence(a: _Named, b: _Named) -> bool:
            if (a.is_taken_out or b.is_taken_out) and (
                table == "replica" or None in (a.checksum, b.checksum)
            ):
                return True
            is_same_file = a.checksum is not None and a.checksum == b.checksum
            return is_same_file or (a.checksum == b.checksum and bool({a.origin, b.origin} & self._shared))

        ids = self._ids[table]
        taken = {ids[x.id] for x in theirs if x.id in ids}
        rules: list[tuple[Callable[[_Named], Hashable], Callable[[_Named, _Named], bool]]] = [
            (lambda x: (x.origin, x.first_name), lambda a, b: True),
            (lambda x: x.name, lambda a, b: not (a.removed or b.removed)),
            (lambda x: x.first_name, has_evidence),
        ]
        for key, fits in rules:
            free = defaultdict(list)
            for row in (x for x in ours if x.id not in taken):
                free[key(row)].append(row)
            for row in (x for x in theirs if x.id not in ids):
                if match := next((x for x in free[key(row)] if x.id not in taken and fits(row, x)), None):
                    ids[row.id] = match.id
                    taken.add(match.id)
        names = {x.name for x in ours if not x.removed}
        self.clashes += [
            f"{table} {x.name}" for x in theirs if not (x.id in ids or x.removed) and x.name in names
        ]

    def _pair_flavours(self, related: dict[int, int]) -> None:
        """By their place. A target's own is also known by what makes it one, since targets share them."""
        ids = self._ids
        theirs, ours = (list(_flavours(x)) for x in self._sides)
        by_place: dict[Row, _Flavour] = {(x.ensemble, x.position): x for x in ours}
        by_variation: dict[Row, _Flavour] = {(x.simulated, x.variation): x for x in ours if x.simulated}
        for own in theirs:
            match = by_place.get(
                ((related if own.simulated else ids["ensemble"]).get(own.ensemble), own.position)
            )
            if own.simulated and not match:
                match = by_variation.get((ids["flavour"].get(own.simulated), own.variation))
            if match and bool(match.simulated) == bool(own.simulated) and own.id not in ids["flavour"]:
                ids["flavour"][own.id] = match.id
                if own.rational and match.rational:
                    ids["rational"].setdefault(own.rational, match.rational)


class _Flavour(NamedTuple):
    id: int
    ensemble: int
    position: int
    simulated: int | None
    rational: int | None
    variation: Row


def _flavours(connection: Connection) -> Iterator[_Flavour]:
    """The simulated ones come first, so that theirs are the rationals that are compared."""
    flavour, link, rational = (TABLES[name] for name in ("flavour", "ensemble_flavour", "rational"))
    query = select(
        flavour.c.id, link.c.ensemble_id, flavour.c.position, flavour.c.simulated_id, rational.c.id
    )
    query = query.add_columns(flavour.c.kappa, *rational.c["degree", "range_min", "range_max", "is_given"])
    query = query.select_from(flavour.join(link).outerjoin(rational))
    for row in stream(connection, query.order_by(flavour.c.simulated_id.is_not(None), flavour.c.id)):
        yield _Flavour._make((*row[:5], row[5:]))


def _named(connection: Connection, table: Any, checksum: Any, *conditions: Any) -> list[_Named]:
    change = TABLES["change"].c
    renamed = select(change.old_value).where(
        change[f"{table.name}_id"] == table.c.id, change.attribute == "name"
    )
    first = renamed.order_by(change.id).limit(1).scalar_subquery() if "name" in table.c else null()
    author = _ACTIVITY.alias()
    removals = (
        select(change.id)
        .join_from(TABLES["change"], author, change.activity_id == author.c.id)
        .where(change[f"{table.name}_id"] == table.c.id, author.c.kind == CONFIG_REMOVE)
    )
    query = select(
        table.c.id,
        _ACTIVITY.c.uuid,
        table.c.get("name", table.c.get("number")),
        table.c.removed,
        first,
        checksum,
        table.c.removed & removals.exists(),
    )
    query = query.join_from(table, _ACTIVITY, table.c.activity_id == _ACTIVITY.c.id).where(*conditions)
    return [
        _Named(key, origin, name, removed, name if old is None else json.loads(old), *rest)
        for key, origin, name, removed, old, *rest in stream(connection, query.order_by(table.c.id))
    ]


def _ensembles(connection: Connection) -> list[_Named]:
    return _named(connection, _ENSEMBLE, None)


def _replicas(connection: Connection, simulation_id: int) -> list[_Named]:
    first = (
        select(_FIELD.c.sha256)
        .join_from(_CONFIGURATION, _FIELD)
        .where(_CONFIGURATION.c.replica_id == _REPLICA.c.id)
    )
    first = first.order_by(_CONFIGURATION.c.number, _CONFIGURATION.c.id).limit(1)
    return _named(connection, _REPLICA, first.scalar_subquery(), _REPLICA.c.simulation_id == simulation_id)


def _configurations(connection: Connection, replica_id: int) -> list[_Named]:
    checksum = select(_FIELD.c.sha256).where(_FIELD.c.id == _CONFIGURATION.c.field_id).scalar_subquery()
    return _named(connection, _CONFIGURATION, checksum, _CONFIGURATION.c.replica_id == replica_id)
