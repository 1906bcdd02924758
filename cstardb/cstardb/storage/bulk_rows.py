"""Inserts and picks many plain rows at the speed of the driver."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar, cast

from msgspec.json import encode
from sqlalchemy import (
    JSON,
    ColumnElement,
    Connection,
    DateTime,
    Float,
    Integer,
    Select,
    SQLColumnExpression,
    Table,
    func,
    select,
    text,
)
from sqlalchemy.orm import Session

from cstardb.storage.models import Base, Result
from cstardb.storage.models.base import UtcDateTime

T = TypeVar("T")
Row = tuple[Any, ...]

_BATCH = 10_000
_WORTH_NEW_PLANS = 500


def batches(items: Iterable[T], size: int = 2000) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def among(column: SQLColumnExpression[Any], values: Sequence[Any]) -> ColumnElement[bool]:
    # Ids are written out, which is many times faster than a parameter for each.
    if values and all(type(value) is int for value in values):
        return column.bool_op("IN")(text(f"({', '.join(map(str, values))})"))
    return column.in_(values)


def rows_among(
    session: Session, query: Select[*tuple[Any, ...]], column: SQLColumnExpression[Any], values: Iterable[Any]
) -> list[Any]:
    """The rows of the query whose column has one of these values, however many those are."""
    return [row for own in batches(values) for row in session.execute(query.where(among(column, own)))]


def values_among(
    session: Session, query: Select[*tuple[Any, ...]], column: SQLColumnExpression[Any], values: Iterable[Any]
) -> set[Any]:
    """The first column of those rows."""
    return {x for own in batches(values) for x in session.scalars(query.where(among(column, own)))}


def converted(rows: list[Row], changes: Mapping[int, Callable[[Any], Any]]) -> list[Row]:
    """Applies each function to its column, but not to NULL."""
    if not (rows and changes):
        return rows
    columns: list[Sequence[Any]] = list(zip(*rows, strict=True))
    for position, change in changes.items():
        columns[position] = [None if value is None else change(value) for value in columns[position]]
    return list(zip(*columns, strict=True))


def insert_rows(session: Session, model: type[Base], names: str, rows: Iterable[Sequence[Any]]) -> int:
    """`names` lists the columns, with blanks between them. Gives the number of rows."""
    session.flush()
    table, columns, count = cast(Table, model.__table__), names.split(), 0
    spellings = {n: _as_json for n, name in enumerate(columns) if isinstance(table.c[name].type, JSON)}
    for batch in batches(map(tuple, rows), _BATCH):
        insert_batch(session.connection(), table, converted(batch, spellings), columns)
        count += len(batch)
    return count


def insert_batch(connection: Connection, table: Table, rows: list[Row], names: Sequence[str] = ()) -> None:
    """The one statement behind all bulk inserts. JSON is given as text. Without `names`, rows have all columns."""
    if not rows:
        return
    dialect, quote = connection.dialect, connection.dialect.identifier_preparer.quote
    columns = [table.c[name] for name in names or table.columns.keys()]
    start = f"INSERT INTO {quote(table.name)} ({', '.join(quote(column.name) for column in columns)})"
    if dialect.name == "sqlite":
        spellings = {
            position: spell
            for position, column in enumerate(columns)
            if isinstance(column.type, DateTime | UtcDateTime)
            and (spell := column.type.dialect_impl(dialect).bind_processor(dialect))
        }
        connection.exec_driver_sql(
            f"{start} VALUES ({', '.join('?' * len(columns))})", converted(rows, spellings)
        )
        return
    if len(rows) >= _WORTH_NEW_PLANS:
        # A foreign key is checked by a cached plan, which scans the table if that was small at the time.
        connection.exec_driver_sql("DISCARD PLANS")
    # COPY is not allowed under row-level policies. One array for each column is about as fast.
    marks, parameters = zip(*map(_as_array, zip(*rows, strict=True), columns), strict=True)
    casts = (f"{mark}::{column.type.compile(dialect)}[]" for mark, column in zip(marks, columns, strict=True))
    connection.exec_driver_sql(f"{start} SELECT * FROM unnest({', '.join(casts)})", parameters)


def _as_json(value: Any) -> str:
    """In ASCII, as SQLAlchemy writes it, so that a database of any encoding can hold it. Arrays become lists."""
    text = encode(value, enc_hook=list).decode()
    return text if text.isascii() else json.dumps(json.loads(text), separators=(",", ":"))


def _as_array(values: Sequence[Any], column: ColumnElement[Any]) -> tuple[str, str | list[Any]]:
    """A placeholder and its parameter. The driver would look at each number in Python, and quote each text."""
    if isinstance(column.type, Integer | Float) or all(value is None for value in values):
        return "%s", "{" + ",".join(map(str, values)).replace("None", "NULL") + "}"
    return "%b", list(values)


def insert_copies(
    session: Session, model: type[Base], rows: Sequence[Mapping[str, Any]], activity_id: int | None
) -> list[int]:
    """Of results. Each row has the id of its original, and falls with that. Without an activity, it has that author."""
    if not (originals := [row["id"] for row in rows]):
        return []
    authors = dict(rows_among(session, select(Result.id, Result.activity_id), Result.id, originals))
    links = ((activity_id or authors[key], key) for key in originals)
    ids = insert_numbered(session, Result, "activity_id builds_on_id", links)
    copies = ([*{**row, "id": key}.values()] for key, row in zip(ids, rows, strict=True))
    insert_rows(session, model, " ".join(rows[0]), copies)
    return ids


def insert_numbered(
    session: Session, model: type[Base], names: str, rows: Iterable[Sequence[Any]]
) -> list[int]:
    """Gives the ids of the rows. Writers take turns, so these are the ones above the highest so far."""
    session.flush()
    key = model.__table__.c.id
    highest = session.scalar(select(func.max(key))) or 0
    insert_rows(session, model, names, rows)
    return list(session.scalars(select(key).where(key > highest).order_by(key)))


def insert_results(
    session: Session,
    model: type[Base],
    names: str,
    rows: Sequence[Sequence[Any]],
    activity_id: int,
    task_id: int | None = None,
) -> list[int]:
    """For signs, factors and measurements, which take their ids from `result`."""
    ids = insert_numbered(session, Result, "activity_id task_id", [(activity_id, task_id)] * len(rows))
    insert_rows(session, model, f"id {names}", ((key, *row) for key, row in zip(ids, rows, strict=True)))
    return ids


@dataclass(eq=False, slots=True)
class NewResult:
    """Stands for an id in other rows, since only the database may choose one."""

    task_id: int
    builds_on: "NewResult | int | None"
    id: int | None = None


class NewRows:
    """Collects the rows of many result files, and writes them with one statement for each table."""

    def __init__(self) -> None:
        self.results: list[NewResult] = []
        self._rows: dict[tuple[type[Base], str], list[Sequence[Any]]] = defaultdict(list)

    def add(self, model: type[Base], names: str, rows: Iterable[Sequence[Any]]) -> None:
        """`names` lists the columns, with blanks between them."""
        self._rows[model, names] += rows

    def write(self, session: Session, activity_id: int) -> None:
        self._number_results(session, activity_id)
        order = {table.name: position for position, table in enumerate(Base.metadata.sorted_tables)}
        for model, names in sorted(self._rows, key=lambda key: order[key[0].__tablename__]):
            columns = [
                [_id_of(x) for x in values] if name.endswith("id") else values
                for name, *values in zip(names.split(), *self._rows[model, names], strict=True)
            ]
            insert_rows(session, model, names, zip(*columns, strict=True))

    def _number_results(self, session: Session, activity_id: int) -> None:
        """A scan first, and then the signs that build on it."""
        while ready := [r for r in self.results if r.id is None and not _is_unnumbered(r.builds_on)]:
            rows = ((activity_id, r.task_id, _id_of(r.builds_on)) for r in ready)
            ids = insert_numbered(session, Result, "activity_id task_id builds_on_id", rows)
            for result, key in zip(ready, ids, strict=True):
                result.id = key


def _is_unnumbered(result: NewResult | int | None) -> bool:
    return isinstance(result, NewResult) and result.id is None


def _id_of(result: NewResult | int | None) -> int | None:
    return result.id if isinstance(result, NewResult) else result
