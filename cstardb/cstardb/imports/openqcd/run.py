"""One run of a tree: which of its files state what, and what it simulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.chain import TRAJECTORIES
from cstardb.imports.openqcd.log import Log, parse_log
from cstardb.imports.openqcd.parameters import Parameters, Sections
from cstardb.imports.openqcd.physics import Physics, program_of, read_par, read_physics
from cstardb.imports.openqcd.records import BinaryFile
from cstardb.imports.openqcd.tree import RunFiles, nearest
from cstardb.text.files import decode

# An input file is known by a section that only its program reads. One file may serve several programs.
_MARKS = {
    "simulation": (TRAJECTORIES, "HMC parameters"),
    "ms1": ("Reweighting factor 0",),
    "ms2": ("Power method",),
}
_DATA = {"ms1": "ms1.dat", "ms2": "ms2.log", "ms3": "ms3.dat", "ms5": "ms5.dat", "ms6": "ms6.dat"}


@dataclass(frozen=True)
class Measurement:
    """A data file, with what its program wrote and read beside it."""

    path: Path
    inputs: list[Sections]
    logs: list[Log]
    pars: list[Sections]

    @property
    def statements(self) -> list[Sections]:
        return [*self.inputs, *(log.header for log in self.logs), *self.pars]


class Run:
    def __init__(self, files: RunFiles, journal: Journal) -> None:
        self.name, self.files, self.journal = files.name, files, journal
        self.logs = self._logs("log")
        stated = [*self._inputs("simulation"), *(log.header for log in self.logs)]
        program = program_of(stated) or program_of(files.inputs)
        self.is_openqxd: bool | None = program[0] if program else None
        self.version: tuple[int, int] | None = program[1] if program else None
        self.simulation = Parameters([*stated, *self._pars("par")])
        self.physics: Physics | None = None
        if any(map(self.simulation.has, ("Lattice parameters", "SU(3) action", "U(1) action"))):
            self.physics = read_physics(self.simulation, files, bool(self.is_openqxd))

    def measurements(self, program: str) -> list[Measurement]:
        if not (paths := self.files.outputs.get(_DATA[program])):
            return []
        inputs, logs, pars = self._inputs(program), self._logs(f"{program}.log"), self._pars(f"{program}.par")
        found = []
        for path in paths:
            headers = nearest([log.header for log in logs], path)
            own_logs = [log for log in logs if log.header in headers]
            found.append(Measurement(path, nearest(inputs, path), own_logs, nearest(pars, path)))
        return found

    def text(self, path: Path) -> str:
        return decode(path, self.journal.read(path, limits.LOG_MIB))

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

    def _logs(self, kind: str) -> list[Log]:
        return [parse_log(path, self.text(path)) for path in self.files.outputs.get(kind, ())]

    def _pars(self, kind: str) -> list[Sections]:
        paths = self.files.outputs.get(kind, ()) if self.is_openqxd else ()
        return [read_par(BinaryFile(path, self.journal)) for path in paths]


def _serves(source: Sections, marks: Sequence[str]) -> bool:
    return any(source.entries.get(mark) for mark in marks)
