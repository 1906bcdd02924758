"""Sorts the files below a folder into runs, by their names and by the run that an input file names."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

from cstardb.ensembles.configurations import MAX_NUMBER
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.parameters import Sections, parse_input
from cstardb.text.files import decode
from cstardb_compute.formats.openqcd import EXPORT_NAME, part_of_configuration

OUTPUT_NAME = re.compile(r"(?P<run>.+?)\.(?P<kind>((ms[0-9]?|rwms|xms[0-9](\.[01])?)\.)?(dat|log|par))")


@dataclass
class RunFiles:
    name: str
    inputs: list[Sections] = field(default_factory=list)
    outputs: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))
    """By the end of their names, such as `ms1.dat`."""
    fields: dict[int, list[Path]] = field(default_factory=lambda: defaultdict(list))

    @property
    def paths(self) -> list[Path]:
        groups = (*self.outputs.values(), *self.fields.values())
        return [source.path for source in self.inputs] + [path for paths in groups for path in paths]


def find_runs(folder: Path, exclude: Sequence[str], journal: Journal) -> list[RunFiles]:
    if not folder.is_dir():
        raise CstardbError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    runs: dict[str, RunFiles] = {}

    def run(name: str) -> RunFiles:
        return runs.setdefault(name, RunFiles(name))

    folder = folder.resolve()
    for count, path in enumerate(_walk(folder, folder, exclude, journal, {folder})):
        if count >= limits.FILES:
            raise CstardbError(
                f"{folder}: it holds more than {limits.FILES} files; name a folder further down"
            )
        if reason := _fault_of_name(path):
            journal.pass_over(path, reason)
        elif path.suffix == ".in":
            if named := read_input(path, journal):
                run(named[0]).inputs.append(named[1])
        elif match := OUTPUT_NAME.fullmatch(path.name):
            run(match["run"]).outputs[match["kind"].replace("rwms", "ms1")].append(path)
        elif (match := EXPORT_NAME.fullmatch(path.name)) and int(match["number"]) <= MAX_NUMBER:
            run(match["replica"]).fields[int(match["number"])].append(path)
        else:
            journal.pass_over(path, "its name is not that of an input, a log, a data file or a configuration")
    return sorted(runs.values(), key=lambda files: natural_order(files.name))


def read_input(path: Path, journal: Journal) -> tuple[str, Sections] | None:
    """With the name of its run. Other programs use the ending too, so a file that is no such input is passed over."""
    try:
        sections = parse_input(path, decode(path, journal.read(path, limits.INPUT_MIB)))
    except CstardbError as error:
        journal.pass_over(path, "it cannot be read as an input")
        journal.warn(f"{error}; it is passed over")
        return None
    names = {x.words[0] for x in sections.entries.get("Run name", {}).get("name", ()) if x.words}
    if len(names) == 1 and min(names).isprintable():
        return names.pop(), sections
    journal.pass_over(path, "it does not name one run" if names else "it has no [Run name]")
    if names:
        journal.warn(
            f"{path}: [Run name] must give one printable name, not {sorted(names)}; it is passed over"
        )
    return None


def nearest(sources: Sequence[Sections], path: Path) -> list[Sections]:
    """A run may have been measured several times, each in a folder with its own input and log."""
    depths = [nearness(source.path, path) for source in sources]
    return [source for source, depth in zip(sources, depths, strict=True) if depth == max(depths)]


def nearness(first: Path, second: Path) -> int:
    return len(Path(os.path.commonpath([first, second])).parts)


def _fault_of_name(path: Path) -> str | None:
    if path.name.endswith("~"):
        return "a backup"
    if part := part_of_configuration(path.name):
        return part
    if not path.is_file():
        return "not a regular file" if path.exists() else "a link that leads nowhere"
    return None if path.stat().st_size else "it is empty"


def _walk(
    top: Path, folder: Path, exclude: Sequence[str], journal: Journal, seen: set[Path]
) -> Iterator[Path]:
    """Links to folders are followed, since configurations usually lie on another file system."""
    try:
        entries = sorted(folder.iterdir(), key=lambda entry: natural_order(entry.name))
    except OSError as error:
        raise CstardbError(f"{folder}: cannot be read: {error.strerror}; --exclude leaves it out") from None
    for path in entries:
        spellings = (path.name, str(path.relative_to(top)), str(path))
        if not str(path).isprintable():
            journal.pass_over(Path(ascii(str(path))), "its path is not printable text")
        elif any(fnmatchcase(text, pattern.rstrip("/")) for text in spellings for pattern in exclude):
            journal.pass_over(path, "excluded")
        elif path.name.startswith("."):
            journal.pass_over(path, "hidden")
        elif not path.is_dir():
            yield path
        elif path.resolve() in seen:
            journal.pass_over(path, "a second way to a folder that is read anyway")
        else:
            seen.add(path.resolve())
            yield from _walk(top, path, exclude, journal, seen)
