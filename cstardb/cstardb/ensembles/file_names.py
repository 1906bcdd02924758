"""Finds the configuration files among the paths of `config add`, and gives each its replica and number."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from cstardb.ensembles.selection import MAX_NUMBER, natural_order
from cstardb.records.ensembles import Registration
from cstardb_compute.errors import FormatError
from cstardb_compute.formats.field_files import is_exchange_file, layout_of
from cstardb_compute.formats.openqcd import EXPORT_NAME, part_of_configuration
from cstardb_compute.schema.physics import Groups, Lattice

_ENDING = re.compile(r"(?i)(?:\.(?:lime|ildg|scidac|nersc|bin|dat|cfg|conf))+$")
# Digits after any other letter are a coupling or a size, as in l8t4b3360.
_NUMBERED_NAMES = (
    re.compile(r"(?i)(?P<replica>.*?)(?:^|[._-])(?:lime|ildg)?(?P<number>[0-9]+)"),
    re.compile(r"(?i)(?P<replica>.*(?:cfg|cnfg|conf|config|traj))(?P<number>[0-9]+)"),
    re.compile(r"(?P<replica>.+)n(?P<number>[0-9]+)"),
)


class Candidate(NamedTuple):
    path: Path
    replica: str
    number: int


def in_exchange_name(name: str) -> tuple[str, int | None]:
    """The replica and the number, from names such as conf.0230, run_b6.0.lime1200 or A1r1n5.nersc."""
    stem = _ENDING.sub("", name) or name
    match = next(filter(None, (pattern.fullmatch(stem) for pattern in _NUMBERED_NAMES)), None)
    return (match["replica"], int(match["number"])) if match else (stem, None)


@dataclass(frozen=True)
class Search:
    """What it refuses or passes over enters the outcome."""

    lattice: Lattice
    groups: Groups
    replica: str | None
    number: int | None
    outcome: Registration

    def candidates(self, path: Path) -> Iterator[Candidate]:
        try:
            if not path.is_dir():
                yield self._named(path)
                return
            for entry in self._in_folder(path):
                yield from self.candidates(entry)
        except FormatError as refusal:
            self.outcome.refused.append(str(refusal))
        except OSError as error:
            self.outcome.refused.append(f"{path}: cannot be read: {error.strerror}")

    def _is_exchange_file(self, path: Path) -> bool:
        return path.is_file() and is_exchange_file(path, self.lattice, self.groups)

    def _in_folder(self, folder: Path) -> list[Path]:
        entries = sorted(folder.iterdir(), key=lambda entry: natural_order(entry.name))
        files = [x for x in entries if not (x.is_dir() or x.name.startswith("."))]
        exchange = [x for x in files if self._is_exchange_file(x)]
        # A damaged file is known by its siblings, and gets a refusal. A conf.save beside them is a checkpoint.
        series = set(filter(None, map(_series, exchange)))
        wanted = {x for x in files if EXPORT_NAME.fullmatch(x.name) or _series(x) in series} or {*exchange}
        # A1n5.lime beside A1n5 is its converted copy.
        wanted -= {x for x in exchange if (own := _export_name(x)) != x and own in wanted}
        self.outcome.passed_over.extend(str(x) for x in sorted(entries) if x not in wanted)
        if not wanted:
            # openQCD 2.x keeps the parts two folders down.
            parts = (part_of_configuration(x.name) for x in chain(entries, folder.glob("*/*/*")))
            advice = next((f"; it has files that are each {part}" for part in parts if part), "")
            raise FormatError(
                f"{folder}: this folder has no file named <run>n<number>, and no ILDG, SciDAC or NERSC file{advice}"
            )
        return [x for x in files if x in wanted]

    def _named(self, path: Path) -> Candidate:
        if not path.is_file():
            raise FormatError(
                f"{path}: {'not a regular file' if path.exists() else 'no such file or folder'}"
            )
        # A link keeps its own name, since that is what gives replica and number.
        absolute = path.parent.resolve() / path.name
        if not str(absolute).isprintable():
            raise FormatError(f"{str(path)!r}: the path is not printable text")
        replica, number = (
            self._of_exchange_file(path) if self._is_exchange_file(path) else self._of_export(path)
        )
        return Candidate(absolute, self.replica or replica, number)

    def _of_exchange_file(self, path: Path) -> tuple[str, int]:
        replica, number = in_exchange_name(path.name)
        found = [self.number, number]
        if found == [None, None]:
            layout = layout_of(path, self.lattice, self.groups)
            logical_name = (layout.lfn or "").rpartition("/")[2][-255:]
            found = [layout.trajectory, in_exchange_name(logical_name)[1], layout.sequence_number]
        if (number := next((x for x in found if x is not None), None)) is None or number > MAX_NUMBER:
            raise FormatError(
                f"{path}: neither its name nor its contents give a configuration number; "
                "give --number, or name it like conf.100"
            )
        return replica or path.parent.resolve().name or "a", number

    def _of_export(self, path: Path) -> tuple[str, int]:
        if part := part_of_configuration(path.name):
            raise FormatError(f"{path}: this is {part}")
        match = EXPORT_NAME.fullmatch(path.name)
        if self.number is not None:
            return match["replica"] if match else in_exchange_name(path.name)[0], self.number
        if match and int(match["number"]) <= MAX_NUMBER:
            return match["replica"], int(match["number"])
        if path.stat().st_size:
            # A fault of the contents says more than one of the name.
            layout_of(path, self.lattice, self.groups)
        raise FormatError(
            f"{path}: it is {'no ILDG, SciDAC or NERSC file' if path.stat().st_size else 'empty'}. For an export "
            "of openQCD, the name must be <run>n<number>, without padding or extension; or give --number"
        )


def _series(path: Path) -> str | None:
    """A numbered name without its number."""
    if in_exchange_name(path.name)[1] is None:
        return None
    return re.sub(r"[0-9]+(?=[^0-9]*$)", "/", path.name)


def _export_name(path: Path) -> Path:
    return path.with_name("{}n{}".format(*in_exchange_name(path.name)))
