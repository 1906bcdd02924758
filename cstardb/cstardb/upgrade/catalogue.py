"""`db upgrade`: brings a catalogue to the program's schema in one transaction."""

import os
import shutil
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

from sqlalchemy import Connection, text

import cstardb_migrations
from cstardb.errors import CstardbError
from cstardb.jobs.kind import install_status
from cstardb.records.administration import Upgrade
from cstardb.storage import permissions
from cstardb.storage.database import PATIENCE_SECONDS, Database
from cstardb.storage.permissions import act_as_owner, find_home, run
from cstardb.storage.roles import groups_of
from cstardb.upgrade.repairs import repair
from cstardb_compute.formats.atomic import scratch_file
from cstardb_migrations import HEAD

_IN_SCHEMA = "c.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())"


def upgrade(database: Database) -> Upgrade:
    if database.revision() == HEAD:
        return Upgrade(database.name, HEAD, HEAD, None)
    with database.restructure() as session:
        # Someone else may have been first.
        connection, backup = session.connection(), None
        revision = database.revision(session)
        if revision != HEAD and database.file:
            backup = str(_back_up(database.file, revision))
            cstardb_migrations.upgrade(connection)
        elif revision != HEAD:
            _upgrade_server(connection, database.name)
        if revision != HEAD:
            install_status(session)
        repairs = repair(session, revision)
    return Upgrade(database.name, revision, HEAD, backup, repairs)


def _upgrade_server(connection: Connection, name: str) -> None:
    home = find_home(connection)
    if not home.is_mine:
        raise CstardbError(f"only an administrator of {name} can upgrade it")
    run(connection, f"SET LOCAL lock_timeout = '{PATIENCE_SECONDS}s'")
    act_as_owner(connection, home)
    permissions.lift(connection)
    earlier = list(connection.scalars(text(f"SELECT oid FROM pg_class c WHERE {_IN_SCHEMA}")))
    cstardb_migrations.upgrade(connection)
    if home.has_roles:
        permissions.impose(connection, home, groups_of(home))
    else:
        _extend_grants(connection, earlier)


def _extend_grants(connection: Connection, earlier: list[int]) -> None:
    """For a catalogue that is shared by grants made by hand: a new table, view or sequence is like an old one."""
    grants = text(f"""
        SELECT format('GRANT %s ON %s TO %s', a.privilege_type, c.oid::regclass,
            CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END)
        FROM pg_class c JOIN pg_class model USING (relnamespace, relkind), aclexplode(model.relacl) a
        WHERE {_IN_SCHEMA} AND c.oid <> ALL(CAST(:earlier AS oid[]))
            AND model.relname IN ('result', 'v_weights', 'result_id_seq')""")
    run(connection, *connection.scalars(grants, {"earlier": earlier}))


def _back_up(file: Path, revision: str) -> Path:
    """The caller holds the writers' lock, so the copy is exactly what is then upgraded."""
    names = (f"{file.name}.{revision}{f'-{n}' if n > 1 else ''}.backup" for n in count(1))
    backup = next(path for path in map(file.with_name, names) if not os.path.lexists(path))
    try:
        with scratch_file(backup.with_name(f"{backup.name}.partial")) as partial:
            partial.unlink(missing_ok=True)  # If it is a link, nothing is written through it.
            partial.touch(exist_ok=False)
            shutil.copymode(file, partial)
            # Through SQLite: a plain copy would miss a write-ahead log, and closing the file would drop the lock.
            with closing(sqlite3.connect(file)) as source, closing(sqlite3.connect(partial)) as copy:
                source.backup(copy)
                (verdict,) = copy.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise CstardbError(f"{file} is damaged, so it was not upgraded: {' '.join(verdict.split())}")
            partial.rename(backup)
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", error)
        raise CstardbError(f"cannot write the backup {backup}, so nothing was upgraded: {cause}") from None
    return backup
