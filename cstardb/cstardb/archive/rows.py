"""Reads and writes many rows at once, as tuples in the order of the table's columns. JSON stays text."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import JSON, Column, ColumnElement, Connection, Select, Table, Text, cast, func, select
from sqlalchemy.exc import DBAPIError

from cstardb.storage.bulk_rows import among, batches

Row = tuple[Any, ...]
Query = Select[*tuple[Any, ...]]

BATCH = 2000


def selection(*columns: Column[Any]) -> Query:
    return select(*(cast(c, Text) if isinstance(c.type, JSON) else c for c in columns))


def stream(connection: Connection, query: Query) -> Iterator[Row]:
    with connection.execute(query.execution_options(yield_per=BATCH)) as result:
        for batch in result.partitions():
            yield from map(tuple, batch)


def rows_with(
    connection: Connection, query: Query, column: ColumnElement[Any], values: Iterable[Any]
) -> Iterator[Row]:
    for batch in batches(sorted(values)):
        yield from stream(connection, query.where(among(column, batch)))


def converted(rows: list[Row], changes: Mapping[int, Callable[[Any], Any]]) -> list[Row]:
    """Applies each function to its column, but not to NULL."""
    if not (rows and changes):
        return rows
    columns: list[Sequence[Any]] = list(zip(*rows, strict=True))
    for position, change in changes.items():
        columns[position] = [None if value is None else change(value) for value in columns[position]]
    return list(zip(*columns, strict=True))


def insert_rows(connection: Connection, table: Table, rows: list[Row], names: Sequence[str] = ()) -> None:
    """`names` gives another order of the columns."""
    if not rows:
        return
    names = names or table.columns.keys()
    dialect, quote = connection.dialect, connection.dialect.identifier_preparer.quote
    target = f"{quote(table.name)} ({', '.join(map(quote, names))})"
    if dialect.name == "sqlite":
        spellings = {
            position: spell
            for position, column in enumerate(table.c[name] for name in names)
            if "DATETIME" in str(column.type)
            and (spell := column.type.dialect_impl(dialect).bind_processor(dialect))
        }
        marks = ", ".join("?" * len(names))
        connection.exec_driver_sql(f"INSERT INTO {target} VALUES ({marks})", converted(rows, spellings))
        return
    import psycopg

    driver: Any = connection.connection.driver_connection
    try:
        with driver.cursor() as cursor, cursor.copy(f"COPY {target} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
    except psycopg.Error as error:
        raise DBAPIError(None, None, error) from error


def update_row(connection: Connection, table: Table, key: Sequence[Any], values: Mapping[str, Any]) -> None:
    decoded = {
        name: json.loads(value) if value is not None and isinstance(table.c[name].type, JSON) else value
        for name, value in values.items()
    }
    chosen = (column == value for column, value in zip(table.primary_key, key, strict=True))
    connection.execute(table.update().where(*chosen).values(decoded))


def next_id(connection: Connection, table: Table) -> int:
    return (connection.scalar(select(func.max(table.c.id))) or 0) + 1


def finish_loading(connection: Connection, table: Table) -> None:
    """PostgreSQL notices neither ids that it did not give, nor at once that a table has grown."""
    if connection.dialect.name != "postgresql":
        return
    if table.autoincrement_column is not None:
        sequence = func.pg_get_serial_sequence(table.name, "id")
        highest = func.greatest(next_id(connection, table) - 1, func.nextval(sequence))
        connection.execute(select(func.setval(sequence, highest)))
    connection.exec_driver_sql(f"ANALYZE {connection.dialect.identifier_preparer.quote(table.name)}")
