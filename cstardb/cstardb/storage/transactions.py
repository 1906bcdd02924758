"""SQLAlchemy's side of a catalogue: its engine, and sessions that each are one transaction."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import msgspec
from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, event, inspect, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from cstardb.storage.file_locks import require_working_locks
from cstardb.storage.plain_connections import begin_on_file, begun_on_server, refusing, server_options
from cstardb.storage.urls import Address
from cstardb.storage.waiting import Wait, file_readers
from cstardb_migrations import VERSION_TABLE

_WRITER_LOCK = int.from_bytes(b"cstardb")
# Up to 64 MiB. With the usual 2, a long write spills its pages to the file again and again.
_LARGE_CACHE = "PRAGMA cache_size = -65536"


def new_engine(address: Address) -> Engine:
    create = partial(create_engine, json_deserializer=_from_json)
    if address.file is None:
        return create(
            "postgresql+psycopg://",
            connect_args=server_options(address),
            # A local job may run for longer than the server keeps an idle connection.
            pool_pre_ping=True,
            use_native_hstore=False,
        )
    # The driver would begin transactions late, and none for DDL.
    engine = create(URL.create("sqlite", database=str(address.file)), connect_args={"isolation_level": None})
    event.listen(engine, "begin", partial(_begin_sqlite, address))
    return engine


@contextmanager
def transaction(
    engine: Engine, address: Address, writes: bool, foreign_keys: bool = True
) -> Iterator[Session]:
    """Writers take turns. A reader sees one state of the catalogue throughout."""
    if writes and address.file:
        require_working_locks(address.file, writes)
    with (
        refusing(address, DBAPIError, engine.dialect.loaded_dbapi.Error),
        engine.connect().execution_options(
            cstardb_writes=writes, cstardb_foreign_keys=foreign_keys
        ) as connection,
        ExitStack() as watch,  # It outlasts the commit, which may wait too.
        connection.begin(),
        Session(connection) as session,
    ):
        if address.file is None:
            driver: Any = connection.connection.driver_connection
            watch.enter_context(begun_on_server(driver, address, writes))
            if driver.info.parameter_status("server_encoding") not in ("UTF8", "SQL_ASCII"):
                event.listen(session, "before_flush", _keep_messages_to_ascii)
            if writes:
                session.execute(text(f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})"))
        elif writes:
            watch.enter_context(Wait(address.name).watched(partial(file_readers, address.file)))
        yield session
        if writes:
            session.flush()


@contextmanager
def scratch_connection() -> Iterator[Connection]:
    """To an empty database. SQLite unlinks its file at once, so not even a killed process leaves it behind."""
    connect = partial(sqlite3.connect, "")
    engine = create_engine("sqlite://", creator=connect, poolclass=NullPool, json_deserializer=_from_json)
    with engine.connect() as connection:
        connection.exec_driver_sql(_LARGE_CACHE)
        yield connection


def revision_of(connection: Connection) -> str | None:
    return stored_revision(connection) if inspect(connection).has_table(VERSION_TABLE) else None


def stored_revision(connection: Connection) -> str:
    return str(connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}")))


def _keep_messages_to_ascii(session: Session, *_: object) -> None:
    """The end of a job must be recorded even if its message has a letter, such as Δ, that the database lacks."""
    for row in (*session.new, *session.dirty):
        if isinstance(message := vars(row).get("message"), str):
            row.message = message.encode("ascii", "backslashreplace").decode()


def _from_json(text: str | bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:  # It takes no NaN and no lone surrogate, which the slower parser does.
        return json.loads(text)


def _begin_sqlite(address: Address, connection: Connection) -> None:
    options = connection.get_execution_options()
    # This has no effect within a transaction.
    connection.exec_driver_sql(f"PRAGMA foreign_keys = {options.get('cstardb_foreign_keys', True)}")
    begin_on_file(connection.connection.driver_connection, address, options.get("cstardb_writes", False))
    connection.exec_driver_sql(_LARGE_CACHE)
