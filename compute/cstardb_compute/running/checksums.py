"""Finds the copy of a file that has the expected contents."""

import hashlib
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from cstardb_compute.errors import FormatError


def stamp(path: Path) -> tuple[int, ...]:
    """It changes with the contents."""
    found = path.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def remembered_checksum(path: Path) -> str:
    """For files that every task needs."""
    return _checksum_at(path, (*stamp(path), path.stat().st_ctime_ns))


@lru_cache(256)
def _checksum_at(path: Path, _stamp: tuple[int, ...]) -> str:
    return checksum(path)


def first_intact(paths: Iterable[Path], sha256: str, otherwise: str) -> Path:
    faults = []
    for path in paths:
        try:
            if remembered_checksum(path) == sha256:
                return path.absolute()
            faults.append(f"{path}: {otherwise}")
        except OSError as error:
            faults.append(f"{path}: cannot be read: {error.strerror}")
    raise FormatError("; ".join(faults))
