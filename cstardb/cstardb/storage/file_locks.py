"""Keeps a SQLite catalogue to one host where its locks do not reach the others, since two would damage it."""

import shlex
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cstardb.errors import CstardbError

# Those of NFS, Lustre, SMB, and GFS2 or OCFS2. SQLite takes POSIX locks, so local_lock=flock does no harm.
_OPTIONS = {"nolock", "local_lock=all", "local_lock=posix", "localflock", "noflock", "nobrl", "localflocks"}
_FILE_SYSTEMS = {"afs", "fuse.sshfs"}


def require_working_locks(catalogue: Path, writes: bool) -> None:
    """A reader would take the journal of another host's writer for a dead one's, and play it back."""
    real, here = catalogue.resolve(), socket.gethostname()
    note = real.with_name(f"{real.name}.host")
    try:
        owner = note.read_text(errors="replace").strip()
    except OSError:
        owner = ""
    if owner == here or not (writes or owner):
        return
    import psutil

    if cause := local_locking(real, psutil.disk_partitions(all=True)):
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


def local_locking(file: Path, mounts: Iterable[Any]) -> str | None:
    """Of psutil's mounts, the deepest one above the file counts, and of two in one place the later."""
    above = {Path(x.mountpoint): x for x in mounts}
    if mount := next((above[place] for place in (file, *file.parents) if place in above), None):
        options = [x for x in mount.opts.split(",") if x in _OPTIONS]
        if options or mount.fstype in _FILE_SYSTEMS:
            return f"the mount {mount.mountpoint} ({', '.join([mount.fstype, *options])})"
    return None
