"""Connections of the two drivers, and how a transaction begins on each.

SQLAlchemy's engines build on them. Commands that would spend most of their time loading it use them directly.
"""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from cstardb.errors import CstardbError
from cstardb.storage import server_settings, waiting
from cstardb.storage.urls import Address

PATIENCE_SECONDS = 120
"""How long to wait for a lock that someone else holds."""

_PERHAPS_FULL = "the disk may be full, or your quota or the limit for one file used up"
_ADVICE_BY_CODE = {
    "42501": "your login's role does not allow this, and an administrator gives roles with `cstardb db roles`",
    "25006": "this server is a standby, or default_transaction_read_only is on for this database or login",
    "22P05": "only a database with the encoding UTF8 can hold all text, and an archive moves a catalogue to one",
    "3F000": "search_path must name a schema that exists and that your login may use",
    "55P03": "someone else held a lock for longer than lock_timeout allows",
    "53100": "the disk of the server is full",
    "SQLITE_FULL": "the disk is full, so make room and try again",
    # SQLite knows a full disk only by one of the ways in which the system reports it.
    "SQLITE_IOERR_WRITE": _PERHAPS_FULL,
    "SQLITE_IOERR_FSYNC": _PERHAPS_FULL,
    "SQLITE_CANTOPEN": "you may lack the right to use the file or its folder, or the disk may be full",
}


@contextmanager
def connected(address: Address) -> Iterator[Any]:
    """A connection of sqlite3 or psycopg, in a transaction for reading: nothing is committed."""
    if address.file:
        import sqlite3

        # Not read-only, since it may have to undo what a killed writer has left.
        uri = f"{address.file.as_uri()}?mode=rw"
        with refusing(address, sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as connection:
            begin_on_file(connection, address, writes=False)
            yield connection
    else:
        import psycopg

        with (
            refusing(address, psycopg.Error),
            _connect_to_server(address) as connection,
            begun_on_server(connection, address, writes=False),
        ):
            yield connection
            connection.rollback()  # A pooler throws away a session that is left within a transaction.


def server_options(address: Address) -> dict[str, Any]:
    return address.options | server_settings.CONNECTION_OPTIONS


def _connect_to_server(address: Address, **changes: Any) -> Any:
    import psycopg

    return psycopg.connect(**server_options(address) | changes)


@contextmanager
def begun_on_server(connection: Any, address: Address, writes: bool) -> Iterator[None]:
    """Makes the transaction's settings. Whenever one of its statements then waits for a lock, it says for whom."""
    wait, connect, pid = waiting.Wait(address.name), partial(_connect_to_server, address), None
    with wait.watched(lambda: wait.blocking_sessions(connection, pid, connect)):
        pid = server_settings.begin(connection, writes)
        yield


def begin_on_file(connection: Any, address: Address, writes: bool, patience: float | None = None) -> None:
    """Takes the lock at once: a reader that turns into a writer would fail, not wait, if another is ahead."""
    import sqlite3

    assert address.file
    patience = patience or PATIENCE_SECONDS
    wait, deadline = waiting.Wait(address.name), time.monotonic() + patience
    # In short spells, since SQLite does not notice Ctrl-C while it waits.
    connection.execute(f"PRAGMA busy_timeout = {1000 * min(patience, waiting.SILENT_SECONDS):.0f}")
    while True:
        try:
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            connection.execute("PRAGMA schema_version")  # A reader gets its lock with the first read.
            break
        except sqlite3.OperationalError as error:
            connection.rollback()
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() >= deadline:
                raise
            wait.announce(waiting.file_writer(address.file))
    connection.execute(f"PRAGMA busy_timeout = {1000 * patience:.0f}")


@contextmanager
def refusing(address: Address, *failures: type[Exception]) -> Iterator[None]:
    """Turns these errors of a driver, or of SQLAlchemy around it, into one message."""
    try:
        yield
    except failures as error:
        cause = _full_disk_behind(error) or getattr(error, "orig", error)
        advice = _ADVICE_BY_CODE.get(_code_of(cause))
        # These words are libpq's own, which the server's lc_messages does not translate.
        if "no password supplied" in str(cause):
            advice = "put the password into ~/.pgpass or PGPASSWORD"
        raise CstardbError(f"{address.name}: {first_line(cause)}{f'; {advice}' if advice else ''}") from error


def _full_disk_behind(error: BaseException | None) -> BaseException | None:
    """There SQLite ends the transaction itself, and then the rollback to a savepoint fails too."""
    while error and _code_of(error) not in ("SQLITE_FULL", "SQLITE_IOERR_WRITE"):
        error = error.__context__
    return error


def _code_of(error: BaseException) -> str:
    return str(getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", ""))


def first_line(error: BaseException | None) -> str:
    return str(error).strip().partition("\n")[0]
