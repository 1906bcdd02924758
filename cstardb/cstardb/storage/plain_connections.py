"""Plain connections, for the commands that would spend most of their time loading SQLAlchemy."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from cstardb.errors import CstardbError
from cstardb.storage.urls import Address

PATIENCE_SECONDS = 120
"""How long to wait for a lock that someone else holds."""

SQLITE_CACHE = "PRAGMA cache_size = -65536"
"""Up to 64 MiB. With the usual 2, a long write spills its pages to the file again and again."""

WITHOUT_JIT = "SET jit = off"
"""PostgreSQL would take longer to compile the plan of a view than to run it."""

_INSUFFICIENT_PRIVILEGE = "42501"


@contextmanager
def connected(address: Address) -> Iterator[Any]:
    """A connection of sqlite3 or psycopg, for reading: nothing is committed."""
    failure: type[Exception]
    if address.file:
        import sqlite3

        # Not read-only, since it may have to undo what a killed writer has left.
        uri, failure = f"{address.file.as_uri()}?mode=rw", sqlite3.Error
        connect: Any = partial(sqlite3.connect, uri, uri=True, timeout=PATIENCE_SECONDS)
    else:
        import psycopg

        connect, failure = partial(psycopg.connect, **address.options), psycopg.Error  # type: ignore[arg-type]
    try:
        with closing(connect()) as connection:
            yield connection
    except failure as error:
        raise refusal(address.name, error) from error


def refusal(name: str, error: BaseException | None) -> CstardbError:
    advice = ""
    if getattr(error, "sqlstate", None) == _INSUFFICIENT_PRIVILEGE:
        advice = "; your login's role does not allow this, and an administrator gives roles with `cstardb db roles`"
    elif "no password supplied" in str(error):
        advice = "; put the password into ~/.pgpass or PGPASSWORD"
    return CstardbError(f"{name}: {first_line(error)}{advice}")


def first_line(error: BaseException | None) -> str:
    return str(error).strip().partition("\n")[0]
