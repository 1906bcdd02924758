"""Decides what a command may write over. Every command that writes to a path of the user's goes through here.

A catalogue or a configuration is never written over. An empty file and the command's own earlier output are
replaced, and anything else only with `force`. A link is followed, so these rules hold for the file behind it.
"""

import errno
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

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
_JOURNAL_NAME = re.compile(r"(.+)-(?:journal|wal|shm)")


class EarlierOutput(NamedTuple):
    """How a command knows the files that it wrote."""

    is_one: Callable[[Path], bool]
    otherwise: str
    """What any other file is, such as "not an archive"."""


@dataclass(frozen=True)
class Output:
    """Its checks read the catalogue, so they must not run within a transaction."""

    database: Database
    force: bool

    def check(self, path: Path, earlier: EarlierOutput) -> None:
        with writing(path):
            if path.exists() and not path.is_file():
                raise CstardbError(f"cannot write {path}: it is there and is not a regular file")
            if precious := self.precious(path):
                state = f"exists and is {earlier.otherwise} but" if path.exists() else "is the place of"
                raise CstardbError(f"{path} {state} {precious}; not even --force writes over that")
            if not self.force and path.exists() and path.stat().st_size and not earlier.is_one(path):
                raise CstardbError(
                    f"{path} exists and is {earlier.otherwise}; choose another name, or replace it with --force"
                )

    def write(self, files: Mapping[Path, bytes], earlier: EarlierOutput) -> list[str]:
        """None is written unless all may be."""
        for path in files:
            self.check(path, earlier)
        for path in files:
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
        for path, data in files.items():
            with replacing(path) as stream:
                stream.write(data)
        return list(map(str, files))

    def precious(self, path: Path) -> str | None:
        """What the file is, if nothing may write over it."""
        real = Path(os.path.realpath(path))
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
        real = Path(os.path.realpath(path))
        names = (name for name in (path.name, real.name) if name.isprintable())
        likely = [Location.path.endswith(os.sep + name, autoescape=True) for name in names]
        size = real.stat().st_size if real.is_file() else -1
        query = select(Location.path).join(Configuration).join(GaugeField)
        with self.database.read() as session:
            places = session.scalars(query.where(or_(GaugeField.size_bytes == size, *likely))).all()
        return any(os.path.realpath(place) == str(real) or _is_same(real, Path(place)) for place in places)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """For output that is too large to hold in memory. `Output.check` comes first."""
    with writing(path), atomic_write(Path(os.path.realpath(path))) as stream:
        yield stream


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = "; the disk is full, so make room or choose another place" * (error.errno in _FULL_DISK)
        raise CstardbError(f"cannot write {path}: {error.strerror}{advice}") from None


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False
