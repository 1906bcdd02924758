"""How the tables hang together. Most follows from their keys; a test fails if a new table needs more."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from sqlalchemy import Column, Table, UniqueConstraint

from cstardb.storage.changes import RECORDS, RESULT_SLOTS
from cstardb.storage.models import Base

TABLES = {table.name: table for table in Base.metadata.sorted_tables}
"""Each after those that it points to."""

RESULT = TABLES["result"]

SLOTS = {
    "change": ("attribute", "item", "record", *(f"{record}_id" for record in RECORDS)),
    "formula": ("name",),
    "thermalisation_cut": ("replica_id",),
    "location": ("configuration_id",),
    "location_note": ("location_id",),
    **RESULT_SLOTS,
}
"""Of the rows that agree in these columns, the one with the highest id is the newest."""


class IdsInJson(NamedTuple):
    of: str
    """The table that they number."""
    ways: tuple[tuple[str, ...], ...]
    """The keys that lead to them, through objects and any lists between."""


IDS_IN_JSON = {
    ("task", "request"): IdsInJson(
        "result",
        (("known", "id"), ("signs", "known", "id"), ("factors", "extends"), ("additions", "extends")),
    ),
    ("activity", "parameters"): IdsInJson("job", (("job",),)),
}

INPUTS_OF_ANALYSES = ("analysis_result", "analysis_configuration", "analysis_ensemble")
"""They may point to what is not exported: another ensemble, or a sign that no longer belongs to this one."""

_KEYS = {
    "analysis": ("activity_id",),
    "ensemble": ("name",),
    "replica": ("simulation_id", "name"),
    "configuration": ("replica_id", "number"),
}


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
    return has_parent and "activity_id" not in table.c and table.name not in INPUTS_OF_ANALYSES


def owner(table: Table) -> Column[Any] | None:
    """The column that leads towards the ensemble of a row."""
    if table.name in SLOTS:
        return table.c[SLOTS[table.name][0]]
    links = [c for c in table.columns if c.foreign_keys and not c.nullable]
    towards = (c for c in links if target_of(c) not in {RESULT.c.id, TABLES["activity"].c.id})
    return next(towards, links[0] if links else None)


def natural_key(table: Table) -> tuple[str, ...] | None:
    """For a table with ids: the columns that tell a row from the others in any catalogue."""
    for constraint in table.constraints:
        if isinstance(constraint, UniqueConstraint):
            return tuple(constraint.columns.keys())
    return (*SLOTS[table.name], "activity_id") if table.name in SLOTS else _KEYS.get(table.name)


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
