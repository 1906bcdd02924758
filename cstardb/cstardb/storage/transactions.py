"""SQLAlchemy's side of a catalogue: its engine, and sessions that each are one transaction."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import msgspec
from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from cstardb.storage.plain_connections import PATIENCE_SECONDS, SQLITE_CACHE, WITHOUT_JIT, refusal
from cstardb.storage.urls import Address
from cstardb_migrations import VERSION_TABLE

_WRITER_LOCK = int.from_bytes(b"cstardb")


def new_engine(address: Address) -> Engine:
    create = partial(create_engine, json_deserializer=_from_json)
    if address.file is None:
        # A local job may run for longer than the server keeps an idle connection.
        engine = create("postgresql+psycopg://", connect_args=address.options, pool_pre_ping=True)
        event.listen(engine, "connect", lambda connection, _: connection.execute(f"{WITHOUT_JIT}; COMMIT"))
        return engine
    url = URL.create("sqlite", database=str(address.file))
    # The driver would begin transactions late, and none for DDL.
    engine = create(url, connect_args={"timeout": PATIENCE_SECONDS, "isolation_level": None})
    event.listen(engine, "connect", lambda connection, _: connection.execute(SQLITE_CACHE))
    event.listen(engine, "begin", _begin_sqlite)
    return engine


@contextmanager
def transaction(engine: Engine, name: str, **options: Any) -> Iterator[Session]:
    try:
        with (
            engine.connect().execution_options(**options) as connection,
            connection.begin(),
            Session(connection) as session,
        ):
            yield session
    except DBAPIError as error:
        raise refusal(name, error.orig) from error


@contextmanager
def writers_turn(engine: Engine, name: str, foreign_keys: bool) -> Iterator[Session]:
    with transaction(engine, name, cstardb_writes=True, cstardb_foreign_keys=foreign_keys) as session:
        if engine.dialect.name == "postgresql":
            session.execute(text(f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})"))
        yield session
        session.flush()


def revision_of(connection: Connection) -> str | None:
    return stored_revision(connection) if inspect(connection).has_table(VERSION_TABLE) else None


def stored_revision(connection: Connection) -> str:
    return str(connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}")))


def _from_json(text: str | bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:  # It takes no NaN and no lone surrogate, which the slower parser does.
        return json.loads(text)


def _begin_sqlite(connection: Connection) -> None:
    options = connection.get_execution_options()
    # This has no effect within a transaction.
    connection.exec_driver_sql(f"PRAGMA foreign_keys = {options.get('cstardb_foreign_keys', True)}")
    # A reader that turns into a writer fails at once if another is ahead. Locking up front waits instead.
    connection.exec_driver_sql("BEGIN IMMEDIATE" if options.get("cstardb_writes") else "BEGIN")
