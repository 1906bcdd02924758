"""Names a conflict in the user's terms, since ids mean nothing in another catalogue."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from sqlalchemy import Column, Connection, Table, func, select

from cstardb.archive.layout import TABLES, is_result, natural_key, target_of
from cstardb.errors import CstardbError
from cstardb.storage.models.base import traits_of
from cstardb.text.notation import some

_SHOWN_OF_EACH_TABLE = 5
_LONGEST_VALUE = 100


class ConflictError(CstardbError):
    """Its message ends the sentence that names the archive."""


class Conflicts:
    def __init__(self) -> None:
        self._lines: list[str] = []
        self._counts: Counter[str] = Counter()

    def __bool__(self) -> bool:
        return bool(self._counts)

    def add(self, table: Table, describe: Callable[[], str]) -> None:
        self._counts[table.name] += 1
        if self._counts[table.name] <= _SHOWN_OF_EACH_TABLE:
            self._lines.append(describe())

    def add_lines(self, lines: Iterable[str]) -> None:
        """Those about whole ensembles."""
        for line in lines:
            self.add(TABLES["ensemble"], partial(str, line))

    def refuse(self) -> None:
        """If there is any."""
        if self:
            lines = some(self._lines, len(self._lines), "\n  ", self._counts.total())
            raise ConflictError(f"\n  {lines}")


def name_row(connection: Connection, table: Table, **key: Any) -> str:
    """Such as "configuration 3 of replica a of ensemble A1"."""
    row = connection.execute(select(table).filter_by(**key).limit(1)).mappings().first()
    if row is None:
        return f"another {table.name}"
    match table.name:
        case "activity":
            return f"the {row['kind']} by {row['user_name']} at {row['created_at']:%Y-%m-%d %H:%M:%S} UTC"
        case "simulation":
            return name_row(connection, TABLES["ensemble"], simulation_id=row["id"], parent_id=None)
        case "gauge_field":
            return name_row(connection, TABLES["configuration"], field_id=row["id"])
        case "rational":
            return f"the rational of {name_row(connection, TABLES['flavour'], rational_id=row['id'])}"
        case "flavour":
            link = TABLES["ensemble_flavour"].c
            first = connection.scalar(select(func.min(link.ensemble_id)).where(link.flavour_id == row["id"]))
            return f"flavour {row['name']} of {name_row(connection, TABLES['ensemble'], id=first)}"
        case "result":
            return f"a result of {name_row(connection, TABLES['activity'], id=row['activity_id'])}"
    names = (
        traits_of(table).slot if is_result(table) else natural_key(table) or table.primary_key.columns.keys()
    )
    own = [str(row[name]) for name in names if not table.c[name].foreign_keys]
    parents = [
        name_row(connection, target.table, **{target.name: row[name]})
        for name in names
        if (target := target_of(table.c[name])) is not None
    ]
    title = " ".join([table.name.replace("_", " "), *own])
    return f"{title} of {' and '.join(parents)}" if parents else title


def name_value(connection: Connection, column: Column[Any], value: Any) -> str:
    target = target_of(column)
    if value is None:
        return "absent"
    if target is None:
        return str(value) if len(str(value)) <= _LONGEST_VALUE else f"{str(value)[:_LONGEST_VALUE]}…"
    if target.table.name == "gauge_field":
        sha256 = connection.scalar(select(target.table.c.sha256).where(target == value))
        return f"SHA-256 {sha256}" if sha256 else "one with other plaquettes"
    return name_row(connection, target.table, **{target.name: value})
