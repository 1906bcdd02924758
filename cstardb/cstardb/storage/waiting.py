"""Says whom a command is waiting for, as a warning of the logger `cstardb`, which goes to standard error."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

SILENT_SECONDS = 2.0
"""Shorter waits are usual, and not worth a word."""

_SECONDS_BETWEEN_LOOKS_IN_A_LONG_WAIT = 15.0

# Those at the head of the queue. Of another login's session, the server shows the name but not the state.
_BLOCKERS = """
    WITH RECURSIVE ahead (pid) AS (
        SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
        WHERE pid = %s AND clock_timestamp() - query_start > %s * interval '1 second'
        UNION SELECT unnest(pg_blocking_pids(pid)) FROM ahead)
    SELECT pid, usename, application_name FROM ahead LEFT JOIN pg_stat_activity USING (pid)
    WHERE cardinality(pg_blocking_pids(pid)) = 0 ORDER BY pid"""
_NO_CONNECTION = "the server, which has no free connection to say why"

# SQLite locks these bytes of a file. It takes the first one last, when a writer needs all readers gone.
_PENDING_BYTE = 1 << 30
_FILE_LOCKS = range(_PENDING_BYTE, _PENDING_BYTE + 512)
_WRITER_BYTE_IN_WAL_MODE = 120


class Wait:
    """One transaction's waiting. It speaks again only when there is someone else to name."""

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

    def blocking_sessions(self, connection: Any, pid: int | None, connect: Callable[..., Any]) -> str | None:
        """Asks through a second connection. There is no `pid` until a pooler has found a session."""
        import psycopg

        if connection.pgconn.transaction_status != psycopg.pq.TransactionStatus.ACTIVE:
            return None
        # A pooler that has run out of sessions does not refuse, but lets this question wait too.
        unanswered = threading.Timer(SILENT_SECONDS, self.announce, [_NO_CONNECTION])
        unanswered.daemon = True
        unanswered.start()
        try:
            server = {key: getattr(connection.info, key) for key in ("host", "hostaddr", "port")}
            with connect(**server, autocommit=True) as second:
                rows = second.execute(_BLOCKERS, [pid, SILENT_SECONDS / 2]).fetchall()
        except psycopg.Error as error:
            return None if error.sqlstate else _NO_CONNECTION  # A failure to connect has no code.
        finally:
            unanswered.cancel()
        return " and ".join(_session(*row) for row in rows) or None


def _session(pid: int, login: str | None, program: str | None) -> str:
    return f"{login or 'the server'} ({f'{program}; ' if program else ''}server process {pid})"


def file_writer(file: Path) -> str:
    """Who keeps this process from beginning a transaction on a SQLite file."""
    writers = {pid for pid, mode, _ in _locks_on(file) if mode == "WRITE"}
    return _processes(writers, "writing") or "another process that has locked it, perhaps on another machine"


def file_readers(file: Path) -> str | None:
    """Who keeps this process from writing its changes to a SQLite file, if anyone does."""
    locks = _locks_on(file)
    if (os.getpid(), "WRITE", _PENDING_BYTE) not in locks:
        return None
    return _processes({pid for pid, _, _ in locks} - {os.getpid()}, "reading")


def _locks_on(file: Path) -> set[tuple[int, str, int]]:
    """Process, mode and first byte of each. Only Linux lists them, and only those of this machine.

    To ask with fcntl would mean to open the file, and to close it would drop this process's own locks.
    """
    locks = set()
    for path, offsets in ((file, _FILE_LOCKS), (Path(f"{file.resolve()}-shm"), [_WRITER_BYTE_IN_WAL_MODE])):
        with suppress(OSError):
            # On some file systems, the list gives another device number than stat does.
            inode = f":{path.stat().st_ino}"
            for line in Path("/proc/locks").read_text().splitlines():
                mode, pid, place, start, _ = line.split()[-5:]
                if place.endswith(inode) and int(start) in offsets and int(pid) > 0:
                    locks.add((int(pid), mode, int(start)))
    return locks


def _processes(pids: set[int], doing: str) -> str:
    import psutil

    described = []
    for pid in sorted(pids):
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            is_suspended = process.status() == psutil.STATUS_STOPPED
            state = f"suspended while {doing}" if is_suspended else doing
            described.append(f"{process.username()} ({process.name()}, process {pid}, {state})")
    return " and ".join(described)
