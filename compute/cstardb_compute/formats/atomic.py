"""Files that appear whole or not at all, and leave nothing behind."""

import hashlib
import os
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# By default these end a process at once, without running its `finally` clauses.
_ENDING_SIGNALS = (signal.SIGTERM, signal.SIGHUP)

_scratch_files: list[Path] = []


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    with scratch_file(path.with_name(f".{_tag(path)}-{uuid.uuid4().hex}.partial")) as partial:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)


@contextmanager
def scratch_file(path: Path) -> Iterator[Path]:
    """The file is removed at the end, even if SIGTERM or SIGHUP ends the process."""
    may_catch = threading.current_thread() is threading.main_thread()
    # Caught only meanwhile, since a handler would have to wait for a kernel or for MPI to return.
    caught = [n for n in _ENDING_SIGNALS if may_catch and signal.getsignal(n) == signal.SIG_DFL]
    _scratch_files.append(path)
    try:
        for number in caught:
            signal.signal(number, _tidy_and_end)
        yield path
    finally:
        _remove(path)
        _scratch_files.remove(path)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


def draft_of(path: Path) -> Path:
    """Where a file waits until it has been checked."""
    return path.with_name(f".{path.name}.draft")


def remove_leftovers(folder: Path, names: list[str] | None = None) -> None:
    """What killed writers have left of the files with these names, or of any. None may still be writing."""
    drafts = [draft_of(folder / name) for name in names or ()]
    tags = {_tag(file) for file in (*map(Path, names or ()), *drafts)}
    with suppress(OSError):
        for file in folder.glob(".*.partial"):
            if names is None or file.name[1:].partition("-")[0] in tags:
                _remove(file)
    for draft in drafts:
        _remove(draft)


def _tag(path: Path) -> str:
    """Tells whose partial file it is. The name itself could make that of the partial file too long."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]


def _tidy_and_end(number: int, frame: object) -> None:
    for file in _scratch_files:
        _remove(file)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container ignores such signals.


def _remove(file: Path) -> None:
    with suppress(OSError):
        file.unlink()
