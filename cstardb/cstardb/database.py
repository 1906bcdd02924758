"""Finds, opens and creates a catalogue, and hands out transactions."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

import cstardb_migrations
from cstardb.errors import CstardbError

URL_VARIABLE = "CSTARDB_URL"
DEFAULT_FILE = "cstardb.sqlite"

_SQLITE_PATIENCE_SECONDS = 120
_WRITER_LOCK = int.from_bytes(b"cstardb")


def resolve_url(location: str | os.PathLike[str] | None) -> URL:
    """The argument, then CSTARDB_URL, then ./cstardb.sqlite. A plain path means SQLite."""
    given = os.fspath(location or os.environ.get(URL_VARIABLE) or DEFAULT_FILE)
    try:
        url = make_url(given) if "://" in given else URL.create("sqlite", database=given)
    except (ArgumentError, ValueError):
        # Not repeated in the message, since it may hold a password.
        raise CstardbError(
            "the catalogue URL is malformed: use sqlite:///FILE or postgresql://HOST/NAME"
        ) from None
    backend = url.get_backend_name()
    if backend in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise CstardbError(f"a catalogue is SQLite or PostgreSQL, not {backend}")
    if url.database in (None, "", ":memory:"):
        raise CstardbError("a SQLite catalogue needs a file name")
    return URL.create("sqlite", database=str(Path(str(url.database)).expanduser().absolute()))


class Database:
    def __init__(self, location: str | os.PathLike[str] | None) -> None:
        self.url = resolve_url(location)
        self.file = Path(str(self.url.database)) if self.url.get_backend_name() == "sqlite" else None
        """The file of a SQLite catalogue; None for PostgreSQL."""
        self.name = str(
            self.file or self.url.set(drivername="postgresql").difference_update_query(["password"])
        )
        """For messages: it never shows a password."""
        if self.file and self.file.is_dir():
            raise CstardbError(
                f"{self.file} is a folder; a SQLite catalogue is a file, such as {self.file / DEFAULT_FILE}"
            )
        if self.file:
            self.engine = create_engine(self.url, connect_args={"timeout": _SQLITE_PATIENCE_SECONDS})
            event.listen(self.engine, "connect", _prepare_sqlite)
            event.listen(self.engine, "begin", _begin_sqlite)
        else:
            # A local job may run for longer than the server keeps an idle connection.
            self.engine = create_engine(self.url, pool_pre_ping=True)

    @contextmanager
    def read(self) -> Iterator[Session]:
        """All queries see one state of the catalogue."""
        with self._transaction({} if self.file else {"isolation_level": "REPEATABLE READ"}) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """Commits at the end, or stores nothing. Writers take turns, so "look, then insert" is safe."""
        with self._transaction({"cstardb_writes": True}) as session:
            if not self.file:
                session.execute(text(f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})"))
            yield session
            session.flush()

    def create(self) -> bool:
        """Create the tables and views. False if the catalogue was already there."""
        if self.file and not self.file.parent.is_dir():
            raise CstardbError(f"cannot create {self.name}: the folder does not exist")
        with self.write() as session:
            if is_new := _revision(session.connection()) is None:
                if tables := inspect(session.connection()).get_table_names():
                    raise CstardbError(
                        f"{self.name} is not empty and not a catalogue: it has a table {tables[0]}"
                    )
                cstardb_migrations.upgrade(session.connection())
        self.check()
        return is_new

    def check(self) -> None:
        revision = None
        if self.file is None or self.file.exists():
            with self.read() as session:
                revision = _revision(session.connection())
        if revision is None:
            raise CstardbError(
                f"there is no catalogue at {self.name}: create one with `cstardb init`, or give --db"
            )
        if revision != cstardb_migrations.HEAD:
            raise CstardbError(
                f"{self.name} has schema version {revision}, and this cstardb knows {cstardb_migrations.HEAD}: "
                "install a newer cstardb"
            )

    @contextmanager
    def _transaction(self, options: dict[str, Any]) -> Iterator[Session]:
        try:
            with (
                self.engine.connect().execution_options(**options) as connection,
                connection.begin(),
                Session(connection) as session,
            ):
                yield session
        except DBAPIError as error:
            raise CstardbError(f"{self.name}: {first_line(error.orig)}") from error


def first_line(error: BaseException | None) -> str:
    return str(error).strip().partition("\n")[0]


def _revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table(cstardb_migrations.VERSION_TABLE):
        return None
    return str(connection.scalar(text(f"SELECT version_num FROM {cstardb_migrations.VERSION_TABLE}")))


def _prepare_sqlite(connection: Any, _record: object) -> None:
    connection.isolation_level = None  # The driver would begin transactions late, and none for DDL.
    connection.execute("PRAGMA foreign_keys = ON")


def _begin_sqlite(connection: Connection) -> None:
    # A reader that turns into a writer fails at once if another is ahead. Locking up front waits instead.
    connection.exec_driver_sql(
        "BEGIN IMMEDIATE" if connection.get_execution_options().get("cstardb_writes") else "BEGIN"
    )
