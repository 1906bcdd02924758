"""Pairs the ensembles, flavours, replicas and configurations of two catalogues, though their names may have changed.

Rows are one if one activity made both. Failing that, two people may each have registered the same thing, and the
present name decides. Last comes the first name, if there is other evidence.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, func, null, select

from cstardb.archive.layout import TABLES
from cstardb.archive.rows import Row, stream
from cstardb.storage.activities import CONFIG_REMOVE

PAIRED = ("simulation", "ensemble", "flavour", "rational", "replica", "configuration")

_ACTIVITY, _ENSEMBLE, _REPLICA, _CONFIGURATION, _FIELD = (
    TABLES[name] for name in ("activity", "ensemble", "replica", "configuration", "gauge_field")
)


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
