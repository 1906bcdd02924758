"""The runs below a folder. Files are sorted into runs by their names, and by the run that an input names."""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from cstardb.ensembles.selection import MAX_NUMBER, natural_order
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.log import PROGRAM, TRAJECTORIES, Log, parse_log, program_of, spelled_as_hmc
from cstardb.imports.openqcd.parameters import Parameters, Sections, parse_input
from cstardb.imports.openqcd.physics import Physics, Size, read_par, read_physics
from cstardb.imports.openqcd.records import BinaryFile, UnfinishedFileError
from cstardb.imports.openqcd.settings import unread_lines
from cstardb.physics import EnsembleDefinition
from cstardb_compute.formats.openqcd import EXPORT_NAME, file_size, part_of_configuration

OUTPUT_NAME = re.compile(r"(?P<run>.+?)\.(?P<kind>((ms[0-9]?|rwms|xms[0-9](\.[01])?)\.)?(dat|log|par))")

T = TypeVar("T")

# An input file is known by a section that only its program reads. One file may serve several programs.
_MARKS = {
    "simulation": (TRAJECTORIES, "HMC parameters", "Update cycles", "SMD parameters"),
    "ms1": ("Reweighting factor 0",),
    "ms2": ("Power method",),
    "ms3": ("Wilson flow",),
    "ms5": ("Wilson flow",),
    "ms6": ("Dressing factor", "Correlators"),
}
DATA_FILES = {"ms1": "ms1.dat", "ms2": "ms2.log", "ms3": "ms3.dat", "ms5": "ms5.dat", "ms6": "ms6.dat"}
_FLOW_HEADER_BYTES = 20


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


def _text(data: bytes) -> str:
    """openQCD takes any bytes in a comment, and a crash may leave any in a log."""
    return io.TextIOWrapper(io.BytesIO(data), "utf-8-sig", "surrogateescape").read()


def read_input(path: Path, journal: Journal) -> tuple[str, Sections] | None:
    """With the name of its run. Other programs use the ending too, so a file that is no such input is passed over."""
    try:
        if "\0" in (text := _text(journal.read(path, limits.INPUT_MIB))):
            raise CstardbError(f"{path}: it holds binary data, or text that is not saved as UTF-8")
        sections = parse_input(path, text)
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


class Run:
    """Which of its files state what, and what it simulated."""

    def __init__(self, files: RunFiles, journal: Journal, harmless: Collection[str] = ()) -> None:
        self.name, self.files, self.journal, self._harmless = files.name, files, journal, harmless
        self.logs = self._simulation_logs()
        headers = [log.header for log in self.logs]
        stated = [*(spelled_as_hmc(source, headers) for source in self.inputs_of("simulation")), *headers]
        program = program_of(stated) or program_of(files.inputs)
        self.is_openqxd: bool | None = program.is_openqxd if program else None
        self.version: tuple[int, int] | None = program.version if program else None
        self.simulation = Parameters([*stated, *self.pars_of("par")])
        self.is_described = any(
            map(self.simulation.has, ("Lattice parameters", "SU(3) action", "U(1) action"))
        )
        self.assumed_size: Size | None = None

    @cached_property
    def physics(self) -> Physics | None:
        if not self.is_described:
            return None
        fields = self.files.fields
        size = self.assumed_size or (fields[min(fields)][0] if fields else None)
        return read_physics(self.simulation, self.name, bool(self.is_openqxd), self._harmless, size)

    @property
    def tells_size(self) -> bool:
        return bool(self.files.fields or self.simulation.entries(PROGRAM, "lattice"))

    @property
    def has_configurations(self) -> bool:
        """False while it waits in a queue or thermalises, and if it crashed before it saved a field."""
        if self.files.fields or any(log.saved for log in self.logs):
            return True
        return any(
            path.stat().st_size > _FLOW_HEADER_BYTES
            for kind in (*DATA_FILES.values(), *(() if self.logs else ("dat", "ms.dat")))
            for path in self.files.outputs.get(kind, ())
        )

    def binary(self, path: Path, read: Callable[[BinaryFile], T]) -> T | None:
        """None for a file that holds nothing yet."""
        try:
            return read(BinaryFile(path, self.journal))
        except UnfinishedFileError as error:
            self.journal.pass_over(path, "it has no whole record yet")
            self.journal.warn(f"{error}; it is passed over")
            return None

    def drop_unfinished_field(self, ensemble: EnsembleDefinition) -> None:
        """A live run may be writing its last configuration just now."""
        fields, last = self.files.fields, max(self.files.fields, default=None)
        if last and self.logs and all(last > max(log.saved, default=0) for log in self.logs):
            for path in fields.pop(last):
                if path.stat().st_size < file_size(ensemble.lattice, ensemble.groups):
                    self.journal.pass_over(path, "it is incomplete, and the log does not report it yet")
                else:
                    fields[last].append(path)

    def warn_of_oddities(self) -> None:
        accepts = {entry.words for entry in self.simulation.entries("HMC parameters", "iacc")}
        if ("0",) in accepts or self.simulation.entries(PROGRAM, "inexact"):
            self.journal.warn(
                f"{self.name} ran without the accept-reject step, so its averages have an error from the step size"
            )
        for words, place in unread_lines([log.header for log in self.logs])[:1]:
            self.journal.warn(
                f"{place}: the line {words[0][:80]!r} is not known, and is taken to be harmless"
            )

    def text(self, path: Path) -> str:
        return _text(self.journal.read(path, limits.LOG_MIB))

    def pass_over(self, program: str, reason: str) -> None:
        for ending in ("dat", "log", "par"):
            for path in self.files.outputs.get(f"{program}.{ending}", ()):
                self.journal.pass_over(path, reason)

    def pass_over_the_rest(self) -> None:
        """After reading, so that every file is either listed with its checksum or with a reason."""
        for source in self.files.inputs:
            if not _serves(source, [mark for marks in _MARKS.values() for mark in marks]):
                self.journal.pass_over(
                    source.path, "the input of a program whose output says all that is needed"
                )
        for kind, paths in self.files.outputs.items():
            program = kind.partition(".")[0]
            if kind.endswith("par") and not self.is_openqxd:
                reason = "only the parameter files of openQ*D can be read"
            else:
                reason = (
                    f"there is no {DATA_FILES[program]} for it"
                    if program in DATA_FILES
                    else "its program is not supported"
                )
            for path in paths:
                if str(path) not in self.journal.checksums and str(path) not in self.journal.passed_over:
                    self.journal.pass_over(path, reason)

    def inputs_of(self, program: str) -> list[Sections]:
        inputs = [source for source in self.files.inputs if _serves(source, _MARKS[program])]
        if program in ("ms3", "ms5"):  # A simulation's input has a section for its own flow.
            return [source for source in inputs if not _serves(source, _MARKS["simulation"])]
        return inputs

    def _simulation_logs(self) -> list[Log]:
        """cvt1 gives its log the same name."""
        logs = []
        for log in self.logs_of("log"):
            if Parameters([log.header]).entries(PROGRAM, "conversion"):
                self.journal.pass_over(log.header.path, "the log of a conversion by cvt1")
            else:
                logs.append(log)
        return logs

    def logs_of(self, kind: str) -> list[Log]:
        return [parse_log(path, self.text(path)) for path in self.files.outputs.get(kind, ())]

    def pars_of(self, kind: str) -> list[Sections]:
        paths = self.files.outputs.get(kind, ()) if self.is_openqxd else ()
        return [par for path in paths if (par := self.binary(path, read_par))]


def _serves(source: Sections, marks: Sequence[str]) -> bool:
    return any(source.entries.get(mark) for mark in marks)
