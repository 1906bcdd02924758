"""Inserts many plain rows at the speed of the driver."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, cast

import msgspec
from sqlalchemy import JSON, Table, func, select
from sqlalchemy.orm import Session

from cstardb.models import Base, Result

_BATCH = 10_000


def insert_rows(session: Session, model: type[Base], names: str, rows: Iterable[Sequence[Any]]) -> int:
    """`names` lists the columns, with blanks between them. Gives the number of rows."""
    session.flush()
    connection, table = session.connection(), cast(Table, model.__table__)
    columns, quote = [table.c[name] for name in names.split()], connection.dialect.identifier_preparer.quote
    start = f"INSERT INTO {quote(table.name)} ({', '.join(quote(column.name) for column in columns)})"
    count, remaining = 0, iter(rows)
    while batch := list(islice(remaining, _BATCH)):
        arrays = [
            [x and msgspec.json.encode(x).decode() for x in values]
            if isinstance(column.type, JSON)
            else list(values)
            for column, values in zip(columns, zip(*batch, strict=True), strict=True)
        ]
        if connection.dialect.name == "sqlite":
            marks = ", ".join("?" * len(columns))
            connection.exec_driver_sql(f"{start} VALUES ({marks})", list(zip(*arrays, strict=True)))
        else:
            # COPY is not allowed under row-level policies. One array for each column comes close.
            marks = ", ".join(f"%s::{column.type.compile(connection.dialect)}[]" for column in columns)
            connection.exec_driver_sql(f"{start} SELECT * FROM unnest({marks})", tuple(arrays))
        count += len(batch)
    return count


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
    session: Session, model: type[Base], names: str, rows: Sequence[Sequence[Any]], activity_id: int
) -> list[int]:
    """For signs, factors and measurements, which take their ids from `result`."""
    ids = insert_numbered(session, Result, "activity_id", [(activity_id,)] * len(rows))
    insert_rows(session, model, f"id {names}", ((key, *row) for key, row in zip(ids, rows, strict=True)))
    return ids
