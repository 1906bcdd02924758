"""One run of a tree: which of its files state what, and what it simulated."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.chain import TRAJECTORIES
from cstardb.imports.openqcd.log import PROGRAM, Log, parse_log
from cstardb.imports.openqcd.measurements.measurement import Measurement
from cstardb.imports.openqcd.parameters import Parameters, Sections
from cstardb.imports.openqcd.physics import Physics, Size, read_par, read_physics
from cstardb.imports.openqcd.programs import program_of, spelled_as_hmc
from cstardb.imports.openqcd.records import BinaryFile, UnfinishedFileError
from cstardb.imports.openqcd.tree import RunFiles, nearest
from cstardb.imports.openqcd.unknown import unread_lines
from cstardb.text.files import decode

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
_DATA = {"ms1": "ms1.dat", "ms2": "ms2.log", "ms3": "ms3.dat", "ms5": "ms5.dat", "ms6": "ms6.dat"}
_FLOW_HEADER_BYTES = 20


class Run:
    def __init__(self, files: RunFiles, journal: Journal, harmless: Collection[str] = ()) -> None:
        self.name, self.files, self.journal, self._harmless = files.name, files, journal, harmless
        self.logs = self._simulation_logs()
        headers = [log.header for log in self.logs]
        stated = [*(spelled_as_hmc(source, headers) for source in self._inputs("simulation")), *headers]
        program = program_of(stated) or program_of(files.inputs)
        self.is_openqxd: bool | None = program[0] if program else None
        self.version: tuple[int, int] | None = program[1] if program else None
        self.simulation = Parameters([*stated, *self._pars("par")])
        self.is_described = any(
            map(self.simulation.has, ("Lattice parameters", "SU(3) action", "U(1) action"))
        )
        self.assumed_size: Size | None = None

    @cached_property
    def physics(self) -> Physics | None:
        if not self.is_described:
            return None
        return read_physics(
            self.simulation, self.files, bool(self.is_openqxd), self._harmless, self.assumed_size
        )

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
            for kind in (*_DATA.values(), *(() if self.logs else ("dat", "ms.dat")))
            for path in self.files.outputs.get(kind, ())
        )

    def measurements(self, program: str) -> list[Measurement]:
        if not (paths := self.files.outputs.get(_DATA[program])):
            return []
        inputs, logs, pars = self._inputs(program), self._logs(f"{program}.log"), self._pars(f"{program}.par")
        if program in ("ms3", "ms5"):
            inputs = [source for source in inputs if not _serves(source, _MARKS["simulation"])]
        found = []
        for path in paths:
            headers = nearest([log.header for log in logs], path)
            own_logs = [log for log in logs if log.header in headers]
            found.append(Measurement(path, nearest(inputs, path), own_logs, nearest(pars, path)))
        return found

    def binary(self, path: Path, read: Callable[[BinaryFile], T]) -> T | None:
        """None for a file that holds nothing yet."""
        try:
            return read(BinaryFile(path, self.journal))
        except UnfinishedFileError as error:
            self.journal.pass_over(path, "it has no whole record yet")
            self.journal.warn(f"{error}; it is passed over")
            return None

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
        return decode(path, self.journal.read(path, limits.LOG_MIB))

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
                    f"there is no {_DATA[program]} for it"
                    if program in _DATA
                    else "its program is not supported"
                )
            for path in paths:
                if str(path) not in self.journal.checksums and str(path) not in self.journal.passed_over:
                    self.journal.pass_over(path, reason)

    def _inputs(self, program: str) -> list[Sections]:
        return [source for source in self.files.inputs if _serves(source, _MARKS.get(program, ()))]

    def _simulation_logs(self) -> list[Log]:
        """cvt1 gives its log the same name."""
        logs = []
        for log in self._logs("log"):
            if Parameters([log.header]).entries(PROGRAM, "conversion"):
                self.journal.pass_over(log.header.path, "the log of a conversion by cvt1")
            else:
                logs.append(log)
        return logs

    def _logs(self, kind: str) -> list[Log]:
        return [parse_log(path, self.text(path)) for path in self.files.outputs.get(kind, ())]

    def _pars(self, kind: str) -> list[Sections]:
        paths = self.files.outputs.get(kind, ()) if self.is_openqxd else ()
        return [par for path in paths if (par := self.binary(path, read_par))]


def _serves(source: Sections, marks: Sequence[str]) -> bool:
    return any(source.entries.get(mark) for mark in marks)
