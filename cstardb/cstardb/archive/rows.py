"""Reads and updates the rows of any table, as tuples in the order of the table's columns. JSON stays text."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import JSON, Column, ColumnElement, Connection, Select, Table, Text, cast, func, select

from cstardb.storage.bulk_rows import Row, among, batches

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
