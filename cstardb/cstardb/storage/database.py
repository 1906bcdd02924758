"""Finds, opens and creates a catalogue, and hands out transactions. The first of those loads SQLAlchemy."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import cstardb_migrations
from cstardb.errors import CstardbError
from cstardb.storage.file_locks import require_working_locks
from cstardb.storage.plain_connections import connected
from cstardb.storage.urls import resolve
from cstardb_migrations import VERSION_TABLE

if TYPE_CHECKING:
    from sqlalchemy import Engine
    from sqlalchemy.orm import Session

URL_VARIABLE = "CSTARDB_URL"
DEFAULT_FILE = "cstardb.sqlite"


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
            require_working_locks(self.file, writes=False)

    @cached_property
    def engine(self) -> Engine:
        from cstardb.storage.transactions import new_engine

        return new_engine(self.address)

    def close(self) -> None:
        if "engine" in vars(self):
            self.engine.dispose()

    def read(self) -> AbstractContextManager[Session]:
        """All queries see one state of the catalogue."""
        from cstardb.storage.transactions import transaction

        return transaction(self.engine, self.address, writes=False)

    @contextmanager
    def write(self) -> Iterator[Session]:
        """Commits at the end, or stores nothing. Writers take turns, so "look, then insert" is safe."""
        from cstardb.storage.transactions import stored_revision, transaction

        with transaction(self.engine, self.address, writes=True) as session:
            if self._is_checked:  # It may have been upgraded since, while a job was being watched.
                self._require_current(stored_revision(session.connection()))
            yield session

    @contextmanager
    def restructure(self) -> Iterator[Session]:
        """A write for migrations. SQLite rebuilds a table to alter it, so foreign keys are checked at the end."""
        from cstardb.storage.transactions import transaction

        with transaction(self.engine, self.address, writes=True, foreign_keys=False) as session:
            yield session
            if self.file and (
                orphan := session.connection().exec_driver_sql("PRAGMA foreign_key_check").first()
            ):
                raise CstardbError(
                    f"{self.name}: a row of {orphan[0]} points to a missing row of {orphan[2]}"
                )

    def create(self) -> bool:
        """Create the tables and views. False if the catalogue was already there."""
        from sqlalchemy import inspect

        from cstardb.storage.transactions import revision_of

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
        if (revision := self._stored_revision()) is None:
            raise CstardbError(f"there is no catalogue at {self.name}: {self._where_else()}")
        require_known(revision, self.name)
        return revision

    def _stored_revision(self) -> str | None:
        if self.file and not self.file.exists():
            return None
        in_file = f"SELECT COUNT(*) FROM sqlite_master WHERE name = '{VERSION_TABLE}'"
        on_server = f"SELECT to_regclass('{VERSION_TABLE}') IS NOT NULL"
        with connected(self.address) as connection:
            if not connection.execute(in_file if self.file else on_server).fetchone()[0]:
                return None
            return str(connection.execute(f"SELECT MAX(version_num) FROM {VERSION_TABLE}").fetchone()[0])

    def _where_else(self) -> str:
        if not self.file:
            query = f"SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = '{VERSION_TABLE}'"
            with connected(self.address) as connection:
                if found := connection.execute(query).fetchone():
                    return (
                        f"the schema {found[0]} has one, but is not on your search_path, or your login may "
                        "not use it; `cstardb init` would create another"
                    )
        return "create one with `cstardb init`, or give --db"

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
