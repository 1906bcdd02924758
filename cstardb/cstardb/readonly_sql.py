"""Runs a user's query on a connection of its own that cannot write."""

import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

from cstardb.database import Database, first_line
from cstardb.errors import CstardbError

_READING = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
_DESCRIBING = {"table_info", "table_xinfo", "table_list", "foreign_key_list", "index_list", "index_info"}
# PostgreSQL's codes for a syntax error, a write in a read-only transaction and a misused cursor.
_NOT_ONE_SELECT = {"42601", "25006", "0A000", "42P11"}
_READ_ONLY = "queries are read-only: give one SELECT statement"

_Answer = tuple[list[str], Sequence[Sequence[Any]]]


def run_query(database: Database, query: str, time_limit: float) -> list[dict[str, Any]]:
    if not 0 < time_limit < 1e6:
        raise CstardbError(f"the time limit must be a positive number of seconds, not {time_limit}")
    if not query.strip():
        raise CstardbError("the query is empty")
    if database.file:
        columns, rows = _on_sqlite(database.file, query, time_limit)
    else:
        columns, rows = _on_postgresql(database, query, time_limit)
    keys = _distinct(columns)
    return [dict(zip(keys, map(_plain, row), strict=True)) for row in rows]


def _on_sqlite(file: Path, query: str, time_limit: float) -> _Answer:
    def authorise(action: int, subject: str | None, *_: object) -> int:
        # SQLite asks to update its own schema table when it first meets a function such as json_each.
        is_internal = action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
        describes = action == sqlite3.SQLITE_PRAGMA and subject in _DESCRIBING
        return sqlite3.SQLITE_OK if action in _READING or describes or is_internal else sqlite3.SQLITE_DENY

    deadline = time.monotonic() + time_limit
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, timeout=time_limit)) as connection:
            connection.isolation_level = None
            connection.set_authorizer(authorise)
            connection.set_progress_handler(lambda: time.monotonic() > deadline, 10_000)
            cursor = connection.execute(query)
            return [column[0] for column in cursor.description or ()], cursor.fetchall()
    except sqlite3.Error as error:
        if time.monotonic() > deadline:
            raise _too_slow(time_limit) from None
        if any(
            words in str(error) for words in ("authoriz", "one statement", "cannot modify", "not be modified")
        ):
            raise CstardbError(_READ_ONLY) from None
        raise CstardbError(f"the query failed: {error}") from None


def _on_postgresql(database: Database, query: str, time_limit: float) -> _Answer:
    import psycopg

    with database.read() as session:
        connection: Any = session.connection().connection.driver_connection
        try:
            connection.execute(
                f"SET TRANSACTION READ ONLY; SET LOCAL statement_timeout = {1 + int(1000 * time_limit)}"
            )
            # A cursor on the server takes one SELECT and nothing else: no COMMIT, COPY, DO or second statement.
            with connection.cursor("user_query") as cursor:
                cursor.execute(query)
                return [column.name for column in cursor.description], cursor.fetchall()
        except psycopg.errors.QueryCanceled:
            raise _too_slow(time_limit) from None
        except psycopg.Error as error:
            hint = f"; {_READ_ONLY}" if error.sqlstate in _NOT_ONE_SELECT else ""
            raise CstardbError(f"the query failed: {first_line(error)}{hint}") from None
        finally:
            connection.rollback()


def _too_slow(time_limit: float) -> CstardbError:
    return CstardbError(f"the query was stopped at the time limit of {time_limit:g} s")


def _distinct(columns: list[str]) -> list[str]:
    """A repeated column name gets a suffix, so that no value is lost."""
    keys: list[str] = []
    for name in columns:
        key, repeat = name, 1
        while key in keys or (repeat > 1 and key in columns):
            repeat += 1
            key = f"{name}_{repeat}"
        keys.append(key)
    return keys


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    return value.isoformat(" ") if isinstance(value, datetime) else value
