"""Spares the tests what each new catalogue would repeat: compiling SQL statements, and all migrations."""

import sqlite3
from contextlib import closing
from unittest.mock import patch

from sqlalchemy import Engine, event
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.util import LRUCache

import cstardb_migrations


def share_compiled_statements():
    # The dialect is a part of each key, and every engine has its own. All of one class have the same settings.
    DefaultDialect.__eq__ = lambda one, other: type(one) is type(other)
    DefaultDialect.__hash__ = lambda dialect: hash(type(dialect))
    shared = LRUCache(5000)
    event.listen(
        Engine, "engine_connect", lambda connection: connection.execution_options(compiled_cache=shared)
    )


def schema_copied_from(template):
    """A context in which an empty SQLite file gets the tables and views that the migrations gave this one."""
    migrate = cstardb_migrations.upgrade
    with closing(sqlite3.connect(template)) as source:
        statements = list(source.iterdump())[1:-1]

    def upgrade(connection, revision=cstardb_migrations.HEAD):
        is_wanted = connection.dialect.name == "sqlite" and revision == cstardb_migrations.HEAD
        if not is_wanted or connection.exec_driver_sql("SELECT 1 FROM sqlite_master").first():
            migrate(connection, revision)
        else:
            for statement in statements:
                connection.exec_driver_sql(statement)

    return patch.object(cstardb_migrations, "upgrade", upgrade)
