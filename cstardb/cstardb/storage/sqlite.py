"""The locks of a SQLite catalogue: how a transaction takes them, who else holds them, and where they do not work."""

import os
import shlex
import socket
import sqlite3
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cstardb.errors import CstardbError

# SQLite locks these bytes of a file. It takes the first one last, when a writer needs all readers gone.
_PENDING_BYTE = 1 << 30
_FILE_LOCKS = range(_PENDING_BYTE, _PENDING_BYTE + 512)
_WRITER_BYTE_IN_WAL_MODE = 120

# Those of NFS, Lustre, SMB, and GFS2 or OCFS2. SQLite takes POSIX locks, so local_lock=flock does no harm.
_LOCAL_OPTIONS = {
    "nolock",
    "local_lock=all",
    "local_lock=posix",
    "localflock",
    "noflock",
    "nobrl",
    "localflocks",
}
_LOCAL_FILE_SYSTEMS = {"afs", "fuse.sshfs"}


def begin(
    connection: sqlite3.Connection, writes: bool, patience: float, spell: float, on_wait: Callable[[], None]
) -> None:
    """Takes the lock at once: a reader that turns into a writer would fail, not wait, if another is ahead.

    It waits in short spells, since SQLite does not notice Ctrl-C within one.
    """
    deadline = time.monotonic() + patience
    connection.execute(f"PRAGMA busy_timeout = {1000 * min(patience, spell):.0f}")
    while True:
        try:
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            connection.execute("PRAGMA schema_version")  # A reader gets its lock with the first read.
            break
        except sqlite3.OperationalError as error:
            connection.rollback()
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() >= deadline:
                raise
            on_wait()
    connection.execute(f"PRAGMA busy_timeout = {1000 * patience:.0f}")


def writer_of(file: Path) -> str:
    """Who keeps this process from beginning a transaction on a SQLite file."""
    writers = {pid for pid, mode, _ in _locks_on(file) if mode == "WRITE"}
    return _processes(writers, "writing") or "another process that has locked it, perhaps on another machine"


def readers_of(file: Path) -> str | None:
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


def require_working_locks(catalogue: Path, writes: bool) -> None:
    """Keeps a catalogue to one host where its locks do not reach the others.

    Even a reader would do harm: it takes the journal of another host's writer for a dead one's, and plays it back.
    """
    real, here = catalogue.resolve(), socket.gethostname()
    note = real.with_name(f"{real.name}.host")
    try:
        owner = note.read_text(errors="replace").strip()
    except OSError:
        owner = ""
    if owner == here or not (writes or owner):
        return
    import psutil

    if cause := _local_locking(real, psutil.disk_partitions(all=True)):
        claim = f"run `hostname > {shlex.quote(str(note))}`"
        advice = (
            f"{note} reserves it for {owner[:100]}, and this is {here}. "
            f"Work there, or once that host has stopped using it, {claim}"
            if owner
            else f"Move it to a local disk, or use PostgreSQL. If only this host uses it, {claim}"
        )
        raise CstardbError(
            f"{catalogue} is on {cause}, whose locks do not reach other hosts, so two hosts would damage it. {advice}"
        )


def _local_locking(file: Path, mounts: Iterable[Any]) -> str | None:
    """Of psutil's mounts, the deepest one above the file counts, and of two in one place the later."""
    above = {Path(x.mountpoint): x for x in mounts}
    if mount := next((above[place] for place in (file, *file.parents) if place in above), None):
        options = [x for x in mount.opts.split(",") if x in _LOCAL_OPTIONS]
        if options or mount.fstype in _LOCAL_FILE_SYSTEMS:
            return f"the mount {mount.mountpoint} ({', '.join([mount.fstype, *options])})"
    return None
