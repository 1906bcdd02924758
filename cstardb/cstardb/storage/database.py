"""Opens or creates a catalogue, and hands out its transactions.

    with database.read() as session: ...          all queries see one state
    with database.write() as session: ...         writers take turns, so "look, then insert" is safe
    with database.connected() as connection: ...  plain queries, for commands that are too quick to load SQLAlchemy

A transaction that has to wait says for whom, and a failure of the database becomes one message.
"""

from __future__ import annotations

import json
import os
import re
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any

import msgspec

import cstardb_migrations
from cstardb.errors import CstardbError
from cstardb.storage import postgresql, sqlite
from cstardb.storage.urls import resolve
from cstardb_migrations import VERSION_TABLE

if TYPE_CHECKING:
    from sqlalchemy import Connection, Engine
    from sqlalchemy.orm import Session

URL_VARIABLE = "CSTARDB_URL"
DEFAULT_FILE = "cstardb.sqlite"
ROW_LIMIT = 5_000_000
"""Of the answer to a user's query, by default."""

PATIENCE_SECONDS = 120
"""How long to wait for a lock that someone else holds."""
SILENT_SECONDS = 2.0
"""Shorter waits are usual, and not worth a word."""
_SECONDS_BETWEEN_LOOKS_IN_A_LONG_WAIT = 15.0

# Up to 64 MiB. With the usual 2, a long write spills its pages to the file again and again.
_LARGE_CACHE = "PRAGMA cache_size = -65536"
_REVISION = f"SELECT MAX(version_num) FROM {VERSION_TABLE}"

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


class Database:
    def __init__(self, location: str | os.PathLike[str] | None) -> None:
        self.address = resolve(os.fspath(location or os.environ.get(URL_VARIABLE) or DEFAULT_FILE))
        self.name, self.file = self.address.name, self.address.file
        self._is_checked = False
        if self.file and self.file.is_dir():
            raise CstardbError(
                f"{self.file} is a folder; a SQLite catalogue is a file, such as {self.file / DEFAULT_FILE}"
            )
        if self.file:
            sqlite.require_working_locks(self.file, writes=False)

    @cached_property
    def engine(self) -> Engine:
        from sqlalchemy import URL, create_engine

        if self.file:
            url = URL.create("sqlite", database=str(self.file))
            # The driver would begin transactions late, and none for DDL.
            return create_engine(url, connect_args={"isolation_level": None}, json_deserializer=_from_json)
        return create_engine(
            "postgresql+psycopg://",
            connect_args=self.address.options | postgresql.CONNECTION_OPTIONS,
            # A local job may run for longer than the server keeps an idle connection.
            pool_pre_ping=True,
            use_native_hstore=False,
            json_deserializer=_from_json,
        )

    def close(self) -> None:
        if "engine" in vars(self):
            self.engine.dispose()

    def read(self) -> AbstractContextManager[Session]:
        return self._session(writes=False)

    @contextmanager
    def write(self) -> Iterator[Session]:
        """Commits at the end, or stores nothing. It appends rows, and changes them only through `editing`."""
        from sqlalchemy import event

        with self._session(writes=True) as session:
            event.listen(session.connection(), "before_execute", _refuse_unlogged_change)
            if self._is_checked:  # It may have been upgraded since, while a job was being watched.
                self._require_current(driver_of(session.connection()).execute(_REVISION).fetchone()[0])
            yield session

    @contextmanager
    def restructure(self) -> Iterator[Session]:
        """A write for migrations. SQLite rebuilds a table to alter it, so foreign keys are checked at the end."""
        with self._session(writes=True, foreign_keys=False) as session:
            yield session
            if orphan := find_orphan(session.connection()):
                raise CstardbError(f"{self.name}: {orphan}")

    @contextmanager
    def connected(self) -> Iterator[Any]:
        """A connection of sqlite3 or psycopg, in a transaction for reading: nothing is committed."""
        with refusing(self.name, self._driver_error), closing(self._connect()) as connection, connection:
            with self.begun(connection):
                yield connection
            connection.rollback()  # A pooler throws away a session that is left within a transaction.

    @property
    def _driver_error(self) -> type[Exception]:
        if self.file:
            return sqlite3.Error
        import psycopg

        return psycopg.Error

    def _connect(self) -> Any:
        if self.file:
            # Not read-only, since it may have to undo what a killed writer has left.
            return sqlite3.connect(f"{self.file.as_uri()}?mode=rw", uri=True)
        return postgresql.connect(self.address.options)

    @contextmanager
    def begun(self, connection: Any, writes: bool = False, patience: float | None = None) -> Iterator[None]:
        """Begins a transaction on a driver's connection, and says whom it waits for until the block ends."""
        wait, pid = _Wait(self.name), None
        if file := self.file:
            patience = patience or PATIENCE_SECONDS
            sqlite.begin(
                connection, writes, patience, SILENT_SECONDS, lambda: wait.announce(sqlite.writer_of(file))
            )
            with wait.watched(lambda: sqlite.readers_of(file)) if writes else nullcontext():
                yield
            return

        def blockers() -> str | None:
            return postgresql.blockers_of(
                connection, pid, self.address.options, SILENT_SECONDS, wait.announce
            )

        with wait.watched(blockers):
            pid = postgresql.begin(connection, writes)
            if writes:
                postgresql.take_turn(connection)
            yield

    @contextmanager
    def _session(self, writes: bool, foreign_keys: bool = True) -> Iterator[Session]:
        from sqlalchemy import event
        from sqlalchemy.exc import DBAPIError
        from sqlalchemy.orm import Session

        if writes and self.file:
            sqlite.require_working_locks(self.file, writes)
        with refusing(self.name, DBAPIError, self._driver_error), self.engine.connect() as connection:
            driver = driver_of(connection)
            if self.file:  # This has no effect within a transaction.
                driver.execute(f"PRAGMA foreign_keys = {foreign_keys}")
            # The watch outlasts the commit, which may wait too.
            with self.begun(driver, writes), connection.begin(), Session(connection) as session:
                if self.file:
                    driver.execute(_LARGE_CACHE)
                elif driver.info.parameter_status("server_encoding") not in ("UTF8", "SQL_ASCII"):
                    event.listen(session, "before_flush", _keep_messages_to_ascii)
                yield session
                if writes:
                    session.flush()

    def create(self, finish: Callable[[Session], None]) -> bool:
        """Create the tables and views, and let `finish` add to them. False if the catalogue was already there."""
        from sqlalchemy import inspect

        if self.file and not self.file.parent.is_dir():
            raise CstardbError(f"cannot create {self.name}: the folder does not exist")
        with self.restructure() as session:
            tables = inspect(session.connection()).get_table_names()
            if not tables:
                cstardb_migrations.upgrade(session.connection())
                finish(session)
            elif VERSION_TABLE not in tables:
                raise CstardbError(
                    f"{self.name} is not empty and not a catalogue: it has a table {tables[0]}"
                )
        self.check()
        return not tables

    def check(self) -> None:
        self._require_current(self.revision())
        self._is_checked = True

    def revision(self, session: Session | None = None) -> str:
        """The version of the schema, which may be older than the program's but not newer."""
        if self.file and not self.file.exists():
            raise self._absent()
        with nullcontext(driver_of(session.connection())) if session else self.connected() as connection:
            self._require_catalogue(connection)
            revision = str(connection.execute(_REVISION).fetchone()[0])
        require_known(revision, self.name)
        return revision

    def _require_catalogue(self, connection: Any) -> None:
        if self.file:
            if not connection.execute(
                f"SELECT 1 FROM sqlite_master WHERE name = '{VERSION_TABLE}'"
            ).fetchone():
                raise self._absent()
        elif not connection.execute(f"SELECT to_regclass('{VERSION_TABLE}') IS NOT NULL").fetchone()[0]:
            schemas = (
                f"SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = '{VERSION_TABLE}'"
            )
            raise self._absent(*connection.execute(schemas).fetchone() or ())

    def _absent(self, other_schema: str | None = None) -> CstardbError:
        advice = "create one with `cstardb init`, or give --db"
        if other_schema:
            advice = (
                f"the schema {other_schema} has one, but is not on your search_path, or your login may "
                "not use it; `cstardb init` would create another"
            )
        return CstardbError(f"there is no catalogue at {self.name}: {advice}")

    def _require_current(self, revision: str) -> None:
        require_known(revision, self.name)
        if revision != cstardb_migrations.HEAD:
            advice = "run `cstardb db upgrade`, which makes a backup first"
            raise CstardbError(
                f"{self.name} has schema version {revision}, and this cstardb needs {cstardb_migrations.HEAD}: "
                + (advice if self.file else "an administrator must run `cstardb db upgrade`")
            )


def require_known(revision: str, owner: str) -> None:
    if revision not in cstardb_migrations.REVISIONS:
        raise CstardbError(
            f"{owner} has schema version {revision}, and this cstardb knows {cstardb_migrations.HEAD}: "
            "install a newer cstardb"
        )


@contextmanager
def logged_changes(session: Session) -> Iterator[None]:
    """Lets rows change: for `editing`, which has written the log, and for a merge, which copies it."""
    connection = session.connection()
    before = connection.get_execution_options().get("is_logged", False)
    connection.execution_options(is_logged=True)
    try:
        yield
        session.flush()
    finally:
        connection.execution_options(is_logged=before)


def _refuse_unlogged_change(connection: Connection, statement: Any, *_: object) -> None:
    """The progress of a job is no edit."""
    is_change = getattr(statement, "is_update", False) or getattr(statement, "is_delete", False)
    is_logged = connection.get_execution_options().get("is_logged")
    if is_change and not is_logged and statement.table.name not in ("job", "task"):
        raise RuntimeError(f"a row of {statement.table.name} may change only through `apply_steps`")


def driver_of(connection: Connection) -> Any:
    return connection.connection.driver_connection


def find_orphan(connection: Connection) -> str | None:
    """For where SQLite has been told not to check foreign keys. PostgreSQL always does."""
    if connection.dialect.name == "sqlite" and (
        row := connection.exec_driver_sql("PRAGMA foreign_key_check").first()
    ):
        return f"a row of {row[0]} points to a missing row of {row[2]}"
    return None


@contextmanager
def scratch_connection() -> Iterator[Connection]:
    """To an empty database. SQLite unlinks its file at once, so not even a killed process leaves it behind."""
    from sqlalchemy import NullPool, create_engine

    engine = create_engine(
        "sqlite://", creator=lambda: sqlite3.connect(""), poolclass=NullPool, json_deserializer=_from_json
    )
    with engine.connect() as connection:
        connection.exec_driver_sql(_LARGE_CACHE)
        yield connection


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


class _Wait:
    """Names whom one transaction waits for, as a warning of the logger `cstardb`, and again if that changes."""

    def __init__(self, catalogue: str) -> None:
        self._catalogue = catalogue
        self._named: str | None = None
        self._is_over = threading.Event()

    def announce(self, blocker: str | None) -> None:
        if blocker and blocker != self._named and not self._is_over.is_set():
            import logging

            self._named = blocker
            # The names are other people's text, and go to a terminal.
            shown = "".join(c if c.isprintable() else "?" for c in blocker)
            logging.getLogger("cstardb").warning("%s: waiting for %s", self._catalogue, shown)

    @contextmanager
    def watched(self, find_blocker: Callable[[], str | None]) -> Iterator[None]:
        """A statement that waits does not return, so a thread looks at it from outside."""

        def watch() -> None:
            blocker = None
            while not self._is_over.wait(
                _SECONDS_BETWEEN_LOOKS_IN_A_LONG_WAIT if blocker else SILENT_SECONDS
            ):
                self.announce(blocker := find_blocker())

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            self._is_over.set()


@contextmanager
def refusing(subject: str, *failures: type[Exception]) -> Iterator[None]:
    """Turns these errors of a driver, or of SQLAlchemy around it, into one message."""
    try:
        yield
    except failures as error:
        cause = _full_disk_behind(error) or getattr(error, "orig", error)
        advice = _ADVICE_BY_CODE.get(_code_of(cause))
        # These words are libpq's own, which the server's lc_messages does not translate.
        if "no password supplied" in str(cause):
            advice = "put the password into ~/.pgpass or PGPASSWORD"
        raise CstardbError(f"{subject}: {first_line(cause)}{f'; {advice}' if advice else ''}") from error


def _full_disk_behind(error: BaseException | None) -> BaseException | None:
    """There SQLite ends the transaction itself, and then the rollback to a savepoint fails too."""
    while error and _code_of(error) not in ("SQLITE_FULL", "SQLITE_IOERR_WRITE"):
        error = error.__context__
    return error


def _code_of(error: BaseException) -> str:
    return str(getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", ""))


def first_line(error: BaseException | None) -> str:
    return str(error).strip().partition("\n")[0]


def may_hold_password(text: str) -> bool:
    """Whether a setting such as NAME=VALUE names a catalogue or its password, and so must not reach a job."""
    return bool(re.search(rf"\b({URL_VARIABLE}|PG\w*PASSWORD)\s*=|postgres(ql)?(\+\w+)?://", text))
