"""Transactions on a PostgreSQL server: the settings that each makes, and whom it is waiting for.

Each makes its settings anew and for itself alone, whatever the server, database, login or client has chosen.
Behind a pooler such as PgBouncer, the next transaction may get another session, and the next user of this
session is a stranger.

Two choices are respected instead, since someone has made them on purpose: a catalogue that is read-only, and
`lock_timeout`.
"""

import os
import socket
import threading
from collections.abc import Callable, Mapping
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

_WRITER_LOCK = int.from_bytes(b"cstardb")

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

# Those at the head of the queue. Of another login's session, the server shows the name but not the state.
_BLOCKERS = """
    WITH RECURSIVE ahead (pid) AS (
        SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
        WHERE pid = %s AND clock_timestamp() - query_start > %s * interval '1 second'
        UNION SELECT unnest(pg_blocking_pids(pid)) FROM ahead)
    SELECT pid, usename, application_name FROM ahead LEFT JOIN pg_stat_activity USING (pid)
    WHERE cardinality(pg_blocking_pids(pid)) = 0 ORDER BY pid"""
_NO_CONNECTION = "the server, which has no free connection to say why"


def connect(options: Mapping[str, Any]) -> Any:
    import psycopg

    return psycopg.connect(**{**options, **CONNECTION_OPTIONS})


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


def take_turn(connection: Any) -> None:
    """Waits for the writer that is ahead, and keeps the next one waiting until the transaction ends."""
    connection.execute(f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})")


def blockers_of(
    connection: Any,
    pid: int | None,
    options: Mapping[str, Any],
    spell: float,
    announce: Callable[[str], None],
) -> str | None:
    """Who has kept its statement waiting for half a spell. There is no `pid` until a pooler has found a session."""
    import psycopg

    if connection.pgconn.transaction_status != psycopg.pq.TransactionStatus.ACTIVE:
        return None
    # A pooler that has run out of sessions does not refuse, but lets this question wait too.
    unanswered = threading.Timer(spell, announce, [_NO_CONNECTION])
    unanswered.daemon = True
    unanswered.start()
    try:
        server = {key: getattr(connection.info, key) for key in ("host", "hostaddr", "port")}
        with connect({**options, **server, "autocommit": True}) as second:
            rows = second.execute(_BLOCKERS, [pid, spell / 2]).fetchall()
    except psycopg.Error as error:
        return None if error.sqlstate else _NO_CONNECTION  # A failure to connect has no code.
    finally:
        unanswered.cancel()
    return " and ".join(_session(*row) for row in rows) or None


def _session(pid: int, login: str | None, program: str | None) -> str:
    return f"{login or 'the server'} ({f'{program}; ' if program else ''}server process {pid})"
