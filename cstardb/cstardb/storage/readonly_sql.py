"""Runs a user's query on a connection of its own that cannot write."""

import re
import resource
import sqlite3
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import datetime
from decimal import Decimal
from itertools import chain
from typing import Any

import psutil

from cstardb.errors import CstardbError
from cstardb.storage.database import ROW_LIMIT, Database, first_line

# Neither database counts the steps of a recursion, so only the time can show that it has no end.
_SECONDS, _SECONDS_OF_A_RECURSION = 60, 3
_VALUE_MIB = 64
_FIRST_BATCH, _LARGEST_BATCH, _BATCH_BYTES = 25, 50_000, 1 << 22
_ASK_FOR_LESS = "ask for less with WHERE or LIMIT"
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

_Answer = tuple[list[str], list[Any]]


class _Clock:
    """The time limit of one query. None stands for the default."""

    def __init__(self, seconds: float | None) -> None:
        self._given, self._start, self.is_recursive = seconds, time.monotonic(), False

    def start(self) -> None:
        """Once the connection stands."""
        self._start = time.monotonic()

    @property
    def limit(self) -> float:
        return self._given or (_SECONDS_OF_A_RECURSION if self.is_recursive else _SECONDS)

    def left(self) -> float:
        return self._start + self.limit - time.monotonic()

    def refusal(self) -> CstardbError:
        advice = "; see that its recursion ends, or raise --time-limit" * self.is_recursive
        return CstardbError(f"the query was stopped at the time limit of {self.limit:g} s{advice}")


def run_query(
    database: Database, query: str, time_limit: float | None = None, row_limit: int = ROW_LIMIT
) -> list[dict[str, Any]]:
    if not row_limit >= 1:
        raise CstardbError(f"the row limit must be a whole number from 1 up, not {row_limit}")
    if time_limit is not None and not 0 < time_limit < 1e6:
        raise CstardbError(f"the time limit must be a positive number of seconds, not {time_limit}")
    if not query.strip():
        raise CstardbError("the query is empty")
    if re.search("[\0\ud800-\udfff]", query):
        raise CstardbError("the query holds characters that are not text")
    ask = _on_sqlite if database.file else _on_postgresql
    with suppress(MemoryError):
        columns, rows = ask(database, query, _Clock(time_limit), row_limit)
        keys = _distinct(columns)
        converts = not database.file and {Decimal, datetime} & set(map(type, chain.from_iterable(rows)))
        for n, row in enumerate(rows):  # In place, so that a large answer is not held twice.
            rows[n] = dict(zip(keys, map(_plain, row) if converts else row, strict=False))
        return rows
    raise _too_large()


def _fetched(fetch: Callable[[int], list[Any]], row_limit: int) -> list[Any]:
    """A recursion may give rows without end, or ever longer ones, so each batch is sized by the last row."""
    process = psutil.Process()
    rows: list[Any] = []
    most_bytes, size = process.memory_info().rss + _room(), _FIRST_BATCH
    while True:
        rows += (batch := fetch(size))
        if len(rows) > row_limit:
            raise CstardbError(
                f"the answer has over {row_limit} rows, which is the limit; {_ASK_FOR_LESS}, or raise --row-limit"
            )
        if len(batch) < size:
            return rows
        sizes = list(map(sys.getsizeof, batch[-1]))
        if max(sizes, default=0) > _VALUE_MIB << 20:
            raise _too_long()
        as_dictionaries = len(rows) * sys.getsizeof(dict(enumerate(sizes)))
        if process.memory_info().rss + as_dictionaries > most_bytes:
            raise _too_large()
        size = min(_BATCH_BYTES // (1 + sum(sizes)) + 1, 4 * len(rows), _LARGEST_BATCH)


def _room() -> int:
    """Half of the memory that there is: the rest is for showing the answer."""
    allowed, free = resource.getrlimit(resource.RLIMIT_AS)[0], int(psutil.virtual_memory().available)
    return (free if allowed == resource.RLIM_INFINITY else min(allowed, free)) // 2


def _on_sqlite(database: Database, query: str, clock: _Clock, row_limit: int) -> _Answer:
    def authorise(action: int, subject: str | None, *_: object) -> int:
        clock.is_recursive |= action == sqlite3.SQLITE_RECURSIVE
        # SQLite asks to update its own schema table when it first meets a function such as json_each.
        is_internal = action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
        describes = action == sqlite3.SQLITE_PRAGMA and subject in _DESCRIBING
        return sqlite3.SQLITE_OK if action in _READING or describes or is_internal else sqlite3.SQLITE_DENY

    assert database.file
    try:
        connection = sqlite3.connect(f"{database.file.as_uri()}?mode=ro", uri=True, isolation_level=None)
        with closing(connection), database.begun(connection, patience=clock.limit):
            clock.start()
            connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _VALUE_MIB << 20)
            connection.set_authorizer(authorise)
            connection.set_progress_handler(lambda: clock.left() < 0, 1000)
            cursor = connection.execute(query)
            return [column[0] for column in cursor.description or ()], _fetched(cursor.fetchmany, row_limit)
    except sqlite3.Error as error:
        if clock.left() < 0:
            raise clock.refusal() from None
        if isinstance(error, sqlite3.DataError):
            raise _too_long() from None
        if any(words in str(error) for words in _SQLITE_REFUSES_TO_WRITE):
            raise CstardbError(_READ_ONLY) from None
        raise CstardbError(f"the query failed: {error}") from None


def _on_postgresql(database: Database, query: str, clock: _Clock, row_limit: int) -> _Answer:
    import psycopg

    clock.is_recursive = bool(re.search(r"\bwith\s+recursive\b", query, re.IGNORECASE))
    with database.connected() as connection:
        clock.start()

        def limit_next_statement() -> None:
            if (milliseconds := round(1000 * clock.left())) < 1:
                raise clock.refusal()
            connection.execute(f"SET LOCAL statement_timeout = {milliseconds}")

        def fetch(size: int) -> list[Any]:
            limit_next_statement()
            return list(cursor.fetchmany(size))

        try:
            connection.execute("SET TRANSACTION READ ONLY")
            _refuse_side_effects(query, {name for (name,) in connection.execute(_VOLATILE_FUNCTIONS)})
            # A cursor on the server takes one SELECT and nothing else: no COMMIT, COPY, DO or second statement.
            with connection.cursor("user_query") as cursor:
                limit_next_statement()
                cursor.execute(query)
                return [column.name for column in cursor.description or ()], _fetched(fetch, row_limit)
        except psycopg.errors.QueryCanceled:
            raise clock.refusal() from None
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


def _too_large() -> CstardbError:
    return CstardbError(
        f"the answer needs over {_room() >> 20} MB, and the limit is half of the free memory; {_ASK_FOR_LESS}"
    )


def _too_long() -> CstardbError:
    return CstardbError(
        f"the query makes a value of over {_VALUE_MIB} MB, which is the limit; {_ASK_FOR_LESS}"
    )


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
