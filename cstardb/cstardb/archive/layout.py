"""How the tables hang together. All of it follows from their keys and the `traits` of their models."""

import json
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from sqlalchemy import Column, Table, UniqueConstraint

from cstardb.storage.models.base import Base, traits_of

TABLES = {table.name: table for table in Base.metadata.sorted_tables}
"""Each after those that it points to."""

RESULT = TABLES["result"]


def target_of(column: Column[Any]) -> Column[Any] | None:
    return next((key.column for key in column.foreign_keys), None)


def numbered_by(column: Column[Any]) -> str | None:
    """The table whose ids the column holds, if it does."""
    if column is column.table.autoincrement_column:
        return str(column.table.name)
    target = target_of(column)
    return None if target is None else numbered_by(target)


def first_key(table: Table) -> Column[Any]:
    return table.primary_key.columns[0]


def is_result(table: Table) -> bool:
    """True for signs, factors and the other tables that take their ids from `result`."""
    return "id" in table.c and target_of(table.c.id) is RESULT.c.id


def is_part(table: Table) -> bool:
    """Whether its rows are stored with their parent and never later, as the points of a flow are."""
    has_parent = target_of(first_key(table)) is not None and len(table.primary_key) > 1
    return has_parent and "activity_id" not in table.c and not traits_of(table).may_point_outside


def owner(table: Table) -> Column[Any] | None:
    """The column that leads towards the ensemble of a row, if one does."""
    traits = traits_of(table)
    if traits.is_global or traits.needed_by:
        return None
    if traits.slot:
        first = table.c[traits.slot[0]]
        return first if first.foreign_keys else None
    links = [c for c in table.columns if c.foreign_keys and not c.nullable]
    towards = (c for c in links if target_of(c) not in {RESULT.c.id, TABLES["activity"].c.id})
    return next(towards, links[0] if links else None)


def needing(table: Table) -> list[Column[Any]]:
    """The columns that take a row of a shared table along. What belongs to that row is no reason to."""
    return [
        column
        for other in TABLES.values()
        for column in other.columns
        if column.references(table.c.id)
        and fnmatchcase(str(column), traits_of(table).needed_by or "")
        and column is not owner(other)
    ]


def natural_key(table: Table) -> tuple[str, ...]:
    """For a table with ids: the columns that tell a row from the others in any catalogue."""
    for constraint in table.constraints:
        if isinstance(constraint, UniqueConstraint):
            return tuple(constraint.columns.keys())
    traits = traits_of(table)
    return (*traits.slot, "activity_id") if traits.slot else traits.key


def with_other_ids(text: str, ways: tuple[tuple[str, ...], ...], ids: Mapping[int, int]) -> str:
    """Ids that are not in the mapping stay."""

    def replace(value: Any, way: tuple[str, ...]) -> Any:
        if isinstance(value, list):
            return [replace(item, way) for item in value]
        if way and isinstance(value, dict) and way[0] in value:
            return value | {way[0]: replace(value[way[0]], way[1:])}
        return ids.get(value, value) if not way and isinstance(value, int) else value

    original = changed = json.loads(text)
    for way in ways:
        changed = replace(changed, way)
    return text if changed == original else json.dumps(changed)
