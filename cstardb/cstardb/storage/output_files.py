"""Decides what a command may write over. Every command that writes to a path of the user's goes through here.

A catalogue or a configuration is never written over. An empty file and the command's own earlier output are
replaced, and anything else only with `force`. A link is followed, so these rules hold for the file behind it.

Earlier output is known by its SHA-256, which the command adds to a hidden list in the folder that it writes to.
An archive needs no list, since it says what it is and cannot be edited.
"""

import errno
import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO

from sqlalchemy import or_, select

from cstardb.errors import CstardbError
from cstardb.storage.database import Database
from cstardb.storage.models import Configuration, GaugeField, Location
from cstardb_compute.formats.atomic import atomic_write

_CATALOGUE, _JOURNAL = "a catalogue or another SQLite database", "the journal of a catalogue"
_CONFIGURATION = "a gauge configuration"
_OPENINGS = {
    b"SQLite format 3\0": _CATALOGUE,
    bytes.fromhex("d9d505f920a163d7"): _JOURNAL,
    bytes.fromhex("377f0682"): _JOURNAL,
    bytes.fromhex("377f0683"): _JOURNAL,
}
_FULL_DISK = (errno.ENOSPC, errno.EDQUOT)
_CHECKSUM = re.compile("[0-9a-f]{64}")
_JOURNAL_NAME = re.compile(r"(.+)-(?:journal|wal|shm)")


@dataclass(frozen=True)
class Output:
    """Its checks read the catalogue, so they must not run within a transaction."""

    database: Database
    force: bool

    def into(self, folder: Path, kind: str, otherwise: str) -> "Destination":
        """Each kind of output has its own list."""
        return Destination(self, folder / f".cstardb-{kind}", otherwise)

    def beside(self, path: Path, kind: str, otherwise: str) -> "Destination":
        """For a command that writes one file."""
        return self.into(_real(path).parent, kind, otherwise)

    def require_free(
        self, path: Path, otherwise: str, is_earlier: Callable[[Path], bool] = lambda _: False
    ) -> None:
        """`otherwise` says what a file in the way is, such as "not an archive"."""
        with writing(path):
            if path.exists() and not path.is_file():
                raise CstardbError(f"cannot write {path}: it is there and is not a regular file")
            if precious := self.precious(path):
                state = f"exists and is {otherwise} but" if path.exists() else "is the place of"
                raise CstardbError(f"{path} {state} {precious}; not even --force writes over that")
            if not self.force and path.exists() and path.stat().st_size and not is_earlier(path):
                raise CstardbError(
                    f"{path} exists and is {otherwise}; choose another name, or replace it with --force"
                )

    def precious(self, path: Path) -> str | None:
        """What the file is, if nothing may write over it."""
        real = _real(path)
        for place in (path, real):
            owner = _JOURNAL_NAME.fullmatch(place.name)
            if owner and self._by_content(place.with_name(owner[1])) == _CATALOGUE:
                return _JOURNAL
        return self._by_content(real) or (_CONFIGURATION if self.is_registered(path) else None)

    def _by_content(self, file: Path) -> str | None:
        if not file.is_file():
            return None
        from cstardb_compute.formats.field_files import is_configuration  # Loads numpy.

        # Closing any handle of the open catalogue would drop SQLite's locks on it.
        if self.database.file and _is_same(file, self.database.file):
            return _CATALOGUE
        with file.open("rb") as stream:
            start = stream.read(16)
        known = next((what for opening, what in _OPENINGS.items() if start.startswith(opening)), None)
        return known or (_CONFIGURATION if is_configuration(file) else None)

    def is_registered(self, path: Path) -> bool:
        """This also finds a file that is damaged, or away on tape."""
        real = _real(path)
        names = (name for name in (path.name, real.name) if name.isprintable())
        likely = [Location.path.endswith(os.sep + name, autoescape=True) for name in names]
        size = real.stat().st_size if real.is_file() else -1
        query = select(Location.path).join(Configuration).join(GaugeField)
        with self.database.read() as session:
            places = session.scalars(query.where(or_(GaugeField.size_bytes == size, *likely))).all()
        return any(os.path.realpath(place) == str(real) or _is_same(real, Path(place)) for place in places)


@dataclass(frozen=True)
class Destination:
    """Where one kind of output goes."""

    output: Output
    listing: Path
    otherwise: str

    def check(self, path: Path) -> None:
        """For what should be refused before any long work."""
        self.output.require_free(path, self.otherwise, self.has_written)

    def has_written(self, path: Path) -> bool:
        with writing(path):
            return path.is_file() and _is_among(path, self._listed)

    def write(self, files: Mapping[Path, bytes]) -> list[str]:
        """None is written unless all may be. A file that already has its new contents cannot be lost."""
        checksums = {path: hashlib.sha256(data).hexdigest() for path, data in files.items()}
        is_replaceable = partial(_is_among, checksums={*self._listed, *checksums.values()})
        for path in files:
            self.output.require_free(path, self.otherwise, is_replaceable)
        for path in files:
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
        # The list goes first, so that a command that is interrupted can be repeated.
        with writing(next(iter(files))):
            self._list(checksums.values())
        for path, data in files.items():
            with replacing(path) as stream:
                stream.write(data)
        return list(map(str, files))

    @cached_property
    def _listed(self) -> set[str]:
        with suppress(OSError):
            if self.listing.is_file():
                return set(_CHECKSUM.findall(self.listing.read_text(errors="replace")))
        return set()

    def _list(self, checksums: Iterable[str]) -> None:
        """Appends, since other commands may write to this folder at the same time."""
        listing, new = self.listing, sorted(set(checksums) - self._listed)
        # In a folder like /tmp, another user's list stays. Then the next run needs --force, and nothing is lost.
        with suppress(PermissionError):
            if listing.is_symlink() or (listing.exists() and not os.access(listing, os.W_OK)):
                new = sorted({*new, *self._listed})
                listing.unlink()
            with listing.open("a") as file:
                file.write("".join(f"{checksum}\n" for checksum in new))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Once the file has been checked."""
    with writing(path), atomic_write(_real(path)) as stream:
        yield stream


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = (
            "; the disk is full, so make room or choose another place" if error.errno in _FULL_DISK else ""
        )
        raise CstardbError(f"cannot write {path}: {error.strerror}{advice}") from None


def _real(path: Path) -> Path:
    """Unlike `Path.resolve`, this takes a loop of links."""
    return Path(os.path.realpath(path))


def _is_among(path: Path, checksums: Collection[str]) -> bool:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() in checksums


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False
