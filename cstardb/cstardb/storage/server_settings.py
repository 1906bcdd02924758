"""The settings of PostgreSQL on which cstardb relies, whatever the server, database, login or client has chosen.

Each transaction makes them anew and for itself alone. Behind a pooler such as PgBouncer, the next transaction
may get another session, and the next user of this session is a stranger.

Two choices are respected instead, since someone has made them on purpose: a catalogue that is read-only, and
`lock_timeout`.
"""

import os
import socket
from typing import Any

from cstardb_migrations import VERSION_TABLE

CONNECTION_OPTIONS: dict[str, Any] = {
    # PgBouncer keeps this for each client. With SQL_ASCII, the driver would give bytes for text.
    "client_encoding": "UTF8",
    # A prepared statement belongs to a session.
    "prepare_threshold": None,
}

_SETTINGS = {
    # What is read must be what was written.
    "extra_float_digits": "3",
    "DateStyle": "ISO, YMD",
    "IntervalStyle": "postgres",
    "TimeZone": "UTC",
    # How statements and their parameters are understood.
    "standard_conforming_strings": "on",
    "array_nulls": "on",
    "quote_all_identifiers": "off",
    "row_security": "on",
    # With "replica", foreign keys and triggers are not checked.
    "session_replication_role": "origin",
    # Large imports and upgrades take long. PostgreSQL has this limit since version 17.
    "transaction_timeout": "0",
    # To compile the plan of a view takes longer than to run it, and cursors are read to their end.
    "jit": "off",
    "cursor_tuple_fraction": "1",
}

# Tables in a schema that comes earlier, or temporary ones, would be taken for the catalogue's.
_SEARCH_PATH = f"""
    SELECT set_config('search_path', concat_ws(', ', relnamespace::regnamespace,
        nullif(current_setting('search_path'), ''), 'pg_temp'), true)
    FROM pg_class WHERE oid = to_regclass('{VERSION_TABLE}')"""

_IDLE_LIMIT = "idle_in_transaction_session_timeout"

_FOR_WRITERS = (
    # A command that has said "stored" must not be proved wrong by a crash.
    "SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'",
    # Writers compute between statements. Yet this limit is what rids a server of a suspended one, so it stays.
    f"""SELECT set_config('{_IDLE_LIMIT}', '10min', true)
        WHERE current_setting('{_IDLE_LIMIT}')::interval BETWEEN '1ms' AND '10min'""",
)

_INTRODUCTION = (
    "SELECT set_config('application_name', {}, true) WHERE current_setting('application_name') = ''"
)


def begin(connection: Any, writes: bool) -> int:
    """The first statement of each transaction of a psycopg connection. Gives the id of the server's process."""
    from psycopg import sql

    wanted = ", ".join(f"('{name}', '{value}')" for name, value in _SETTINGS.items())
    # Others who wait for this transaction show its name.
    name = sql.quote(f"cstardb, process {os.getpid()} on {socket.gethostname()}", connection)
    statements = (
        "SET LOCAL statement_timeout = 0",
        # A writer must see what was committed while it waited for its turn. A reader must see one state.
        f"SET TRANSACTION ISOLATION LEVEL {'READ COMMITTED' if writes else 'REPEATABLE READ'}",
        *(_FOR_WRITERS if writes else [f"SET LOCAL {_IDLE_LIMIT} = 0"]),
        # Only what differs is set: a server may not know a setting, or keep it for superusers.
        f"""SELECT set_config(name, value, true) FROM (VALUES {wanted}) AS wanted (name, value)
            WHERE current_setting(name, true) <> value""",
        _SEARCH_PATH,
        _INTRODUCTION.format(name),
        "SELECT pg_backend_pid()",
    )
    cursor = connection.execute("; ".join(statements))
    while cursor.nextset():
        pass
    return int(cursor.fetchone()[0])
