"""Runs a user's query on a connection of its own that cannot write."""

import re
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from itertools import chain
from typing import Any

from cstardb.errors import CstardbError
from cstardb.storage.database import Database
from cstardb.storage.plain_connections import begin_on_file, connected, first_line

_READING = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
_DESCRIBING = {"table_info", "table_xinfo", "table_list", "foreign_key_list", "index_list", "index_info"}
# PostgreSQL's codes for a syntax error, a write in a read-only transaction and a misused cursor.
_NOT_ONE_SELECT = {"42601", "25006", "0A000", "42P11"}
_SQLITE_REFUSES_TO_WRITE = ("authoriz", "one statement", "cannot modify", "not be modified", "cannot VACUUM")
_READ_ONLY = "queries are read-only: give one SELECT statement"
# A read-only transaction still lets functions write files, end sessions or take locks. All such are volatile.
_VOLATILE_FUNCTIONS = """
    SELECT lower(proname) FROM pg_proc
    WHERE provolatile = 'v' AND prorettype <> 'trigger'::regtype AND NOT 'internal'::regtype = ANY(proargtypes)"""
_HARMLESS = re.compile(r"random(_normal)?|gen_random_uuid|clock_timestamp|pg_sleep|pg_\w+_size")

_Answer = tuple[list[str], Sequence[Sequence[Any]]]


def run_query(database: Database, query: str, time_limit: float) -> list[dict[str, Any]]:
    if not 0 < time_limit < 1e6:
        raise CstardbError(f"the time limit must be a positive number of seconds, not {time_limit}")
    if not query.strip():
        raise CstardbError("the query is empty")
    if re.search("[\0\ud800-\udfff]", query):
        raise CstardbError("the query holds characters that are not text")
    if database.file:
        columns, rows = _on_sqlite(database, query, time_limit)
    else:
        columns, rows = _on_postgresql(database, query, time_limit)
    keys = _distinct(columns)
    if not database.file and {Decimal, datetime} & set(map(type, chain.from_iterable(rows))):
        rows = [tuple(map(_plain, row)) for row in rows]
    return [dict(zip(keys, row, strict=False)) for row in rows]


def _on_sqlite(database: Database, query: str, time_limit: float) -> _Answer:
    def authorise(action: int, subject: str | None, *_: object) -> int:
        # SQLite asks to update its own schema table when it first meets a function such as json_each.
        is_internal = action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
        describes = action == sqlite3.SQLITE_PRAGMA and subject in _DESCRIBING
        return sqlite3.SQLITE_OK if action in _READING or describes or is_internal else sqlite3.SQLITE_DENY

    assert database.file
    deadline = time.monotonic() + time_limit
    try:
        with closing(sqlite3.connect(f"{database.file.as_uri()}?mode=ro", uri=True)) as connection:
            connection.isolation_level = None
            begin_on_file(connection, database.address, writes=False, patience=time_limit)
            connection.set_authorizer(authorise)
            connection.set_progress_handler(lambda: time.monotonic() > deadline, 100)
            cursor = connection.execute(query)
            return [column[0] for column in cursor.description or ()], cursor.fetchall()
    except sqlite3.Error as error:
        if time.monotonic() > deadline:
            raise _too_slow(time_limit) from None
        if any(words in str(error) for words in _SQLITE_REFUSES_TO_WRITE):
            raise CstardbError(_READ_ONLY) from None
        raise CstardbError(f"the query failed: {error}") from None


def _on_postgresql(database: Database, query: str, time_limit: float) -> _Answer:
    import psycopg

    with connected(database.address) as connection:
        deadline = time.monotonic() + time_limit

        def limit_next_statement() -> None:
            milliseconds = max(1, round(1000 * (deadline - time.monotonic())))
            connection.execute(f"SET LOCAL statement_timeout = {milliseconds}")

        try:
            connection.execute("SET TRANSACTION READ ONLY")
            _refuse_side_effects(query, {name for (name,) in connection.execute(_VOLATILE_FUNCTIONS)})
            # A cursor on the server takes one SELECT and nothing else: no COMMIT, COPY, DO or second statement.
            with connection.cursor("user_query") as cursor:
                limit_next_statement()
                cursor.execute(query)
                limit_next_statement()
                return [column.name for column in cursor.description or ()], cursor.fetchall()
        except psycopg.errors.QueryCanceled:
            raise _too_slow(time_limit) from None
        except psycopg.Error as error:
            hint = f"; {_READ_ONLY}" if error.sqlstate in _NOT_ONE_SELECT else ""
            raise CstardbError(f"the query failed: {first_line(error)}{hint}") from None


def _refuse_side_effects(query: str, volatile: set[str]) -> None:
    """By every word, quoted or not, so that no quoting rule of the server has to be imitated."""
    if 'u&"' in query.lower():
        raise CstardbError('queries are read-only, and U&"…" could hide the name of a function that writes')
    for word in re.findall(r"[a-z_][a-z0-9_]*", query.lower()):
        if word in volatile and not _HARMLESS.fullmatch(word):
            raise CstardbError(f"queries are read-only, and the function {word} may change something")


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
