"""Finds, opens and creates a catalogue, and hands out transactions."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, create_engine, event, inspect, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

import cstardb_migrations
from cstardb.errors import CstardbError
from cstardb.urls import resolve_url, shown

URL_VARIABLE = "CSTARDB_URL"
DEFAULT_FILE = "cstardb.sqlite"

PATIENCE_SECONDS = 120
"""How long to wait for a lock that someone else holds."""

_WRITER_LOCK = int.from_bytes(b"cstardb")
_INSUFFICIENT_PRIVILEGE = "42501"


class Database:
    def __init__(self, location: str | os.PathLike[str] | None) -> None:
        self.url = resolve_url(os.fspath(location or os.environ.get(URL_VARIABLE) or DEFAULT_FILE))
        self.file = Path(str(self.url.database)) if self.url.get_backend_name() == "sqlite" else None
        """The file of a SQLite catalogue; None for PostgreSQL."""
        self.name = str(self.file or shown(self.url))
        """For messages: it never shows a password."""
        self._is_checked = False
        if self.file and self.file.is_dir():
            raise CstardbError(
                f"{self.file} is a folder; a SQLite catalogue is a file, such as {self.file / DEFAULT_FILE}"
            )
        if self.file:
            self.engine = create_engine(self.url, connect_args={"timeout": PATIENCE_SECONDS})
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
        with self._turn() as session:
            if self._is_checked:  # It may have been upgraded since, while a job was being watched.
                self._require_current(_stored_revision(session.connection()))
            yield session

    @contextmanager
    def restructure(self) -> Iterator[Session]:
        """A write for migrations. SQLite rebuilds a table to alter it, so foreign keys are checked at the end."""
        with self._turn(cstardb_foreign_keys=False) as session:
            yield session
            if self.file and (orphan := session.execute(text("PRAGMA foreign_key_check")).first()):
                raise CstardbError(
                    f"{self.name}: a row of {orphan[0]} points to a missing row of {orphan[2]}"
                )

    def create(self) -> bool:
        """Create the tables and views. False if the catalogue was already there."""
        if self.file and not self.file.parent.is_dir():
            raise CstardbError(f"cannot create {self.name}: the folder does not exist")
        with self.restructure() as session:
            if is_new := revision_of(session.connection()) is None:
                if tables := inspect(session.connection()).get_table_names():
                    raise CstardbError(
                        f"{self.name} is not empty and not a catalogue: it has a table {tables[0]}"
                    )
                cstardb_migrations.upgrade(session.connection())
        self.check()
        return is_new

    def check(self) -> None:
        self._require_current(self.revision())
        self._is_checked = True

    def revision(self) -> str:
        """The version of the schema, which may be older than the program's but not newer."""
        revision = None
        if self.file is None or self.file.exists():
            with self.read() as session:
                revision = revision_of(session.connection())
        if revision is None:
            raise CstardbError(
                f"there is no catalogue at {self.name}: create one with `cstardb init`, or give --db"
            )
        require_known(revision, self.name)
        return revision

    def _require_current(self, revision: str) -> None:
        require_known(revision, self.name)
        if revision != cstardb_migrations.HEAD:
            advice = "run `cstardb db upgrade`, which makes a backup first"
            raise CstardbError(
                f"{self.name} has schema version {revision}, and this cstardb needs {cstardb_migrations.HEAD}: "
                + (advice if self.file else "an administrator must run `cstardb db upgrade`")
            )

    @contextmanager
    def _turn(self, **options: bool) -> Iterator[Session]:
        with self._transaction({"cstardb_writes": True} | options) as session:
            if not self.file:
                session.execute(text(f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})"))
            yield session
            session.flush()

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
            raise CstardbError(f"{self.name}: {first_line(error.orig)}{_advice(error)}") from error


def first_line(error: BaseException | None) -> str:
    return str(error).strip().partition("\n")[0]


def require_known(revision: str, owner: str) -> None:
    if revision not in cstardb_migrations.REVISIONS:
        raise CstardbError(
            f"{owner} has schema version {revision}, and this cstardb knows {cstardb_migrations.HEAD}: "
            "install a newer cstardb"
        )


def revision_of(connection: Connection) -> str | None:
    is_catalogue = inspect(connection).has_table(cstardb_migrations.VERSION_TABLE)
    return _stored_revision(connection) if is_catalogue else None


def _stored_revision(connection: Connection) -> str:
    return str(connection.scalar(text(f"SELECT version_num FROM {cstardb_migrations.VERSION_TABLE}")))


def _advice(error: DBAPIError) -> str:
    if getattr(error.orig, "sqlstate", None) == _INSUFFICIENT_PRIVILEGE:
        return "; your login's role does not allow this, and an administrator gives roles with `cstardb db roles`"
    if "no password supplied" in str(error.orig):
        return "; put the password into ~/.pgpass or PGPASSWORD"
    return ""


def _prepare_sqlite(connection: Any, _record: object) -> None:
    connection.isolation_level = None  # The driver would begin transactions late, and none for DDL.


def _begin_sqlite(connection: Connection) -> None:
    options = connection.get_execution_options()
    # This has no effect within a transaction.
    connection.exec_driver_sql(f"PRAGMA foreign_keys = {options.get('cstardb_foreign_keys', True)}")
    # A reader that turns into a writer fails at once if another is ahead. Locking up front waits instead.
    connection.exec_driver_sql("BEGIN IMMEDIATE" if options.get("cstardb_writes") else "BEGIN")
