"""Log files, and the program that wrote one. Headers are put into the spelling of inputs, so that both compare."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports.openqcd.parameters import Parameters, Sections, real

PROGRAM = "Program"
"""The section for what only a log states."""
UNTITLED = "log"
"""The section for unknown lines outside any block."""
REMARK = "remark"
"""The key for an unknown line that assigns no value."""
_SMD_SCHEDULE = {"ntot": "ntr", "dnlog": "dtr_log", "dnms": "dtr_ms", "dncnfg": "dtr_cnfg"}

BOUNDARY, LATTICE, TRAJECTORIES = "Boundary conditions", "Lattice parameters", "MD trajectories"

_MAX_HEADER_CHARACTERS = 1 << 20

_TITLES = {
    "SU(3) action parameters": "SU(3) action",
    "U(1) action parameters": "U(1) action",
    "Dirac-operator parameters": "Dirac operator",
    "SMD parameters": "HMC parameters",
    "Trajectories": TRAJECTORIES,
    "Update cycles": TRAJECTORIES,
    "Wilson flow parameters": "Wilson flow",
}
_SECTION_OF_KEY = dict.fromkeys(("beta", "c0", "c1", "csw", "isw"), LATTICE) | dict.fromkeys(
    ("nth", *_SMD_SCHEDULE, *_SMD_SCHEDULE.values()), TRAJECTORIES
)
# A section of None is the block that the line stands in.
_STATEMENTS = [
    (re.compile(pattern), section, key)
    for pattern, section, key in (
        (r"Program (?:\w+ )?version:? +(.+)", PROGRAM, "version"),
        (r"Using the (HMC|SMD) algorithm", PROGRAM, "algorithm"),
        (r"Simulation of the (SU\(3\)|U\(1\)) gauge theory$", PROGRAM, "without quarks"),
        (r"(Conversion) of gauge-field configurations", PROGRAM, "conversion"),
        (r"Acceptance-rejection step switched (off)", PROGRAM, "inexact"),
        (r"(Euler|2nd order RK|3rd order RK) integrator$", "Wilson flow", "integrator"),
        (r"(\d+)x(\d+)x(\d+)x(\d+) lattice\b", PROGRAM, "lattice"),
        (r"Gauge group: (\S+)", PROGRAM, "group"),
        (r"(Continuation) run", PROGRAM, "continuation"),
        (r"C-periodic boundary conditions in (\d)", BOUNDARY, "cstar"),
        (r"(Open|SF|Open-SF|Periodic) boundary conditions(?: in time)?$", BOUNDARY, "type"),
        (r"(Orbifold)-type SF boundary", None, "SFtype"),
        (r"(AFW-typeB) SF boundary", None, "SFtype"),
        (r"(Compact|Non-compact) action$", None, "type"),
        (r"(AC[FG]\w*) action$", None, "action"),
        (r"(RW\w+) factor$", None, "rwfact"),
        (r"qel = 1 / (\S+)", None, "invqel"),
    )
]
# The lines of a header that state no parameter.
_HARMLESS_LINE = re.compile(
    r"-+$|Simulation of (QCD|QCD\+QED|QED)( with Wilson quarks)?$|(Measurement|Computation|Spectral range) of "
    r"|New run, |Program (build date|git SHA|user CFLAGS)|The (machine|local disks|generated configurations) "
    r"|Old .* deleted$|Configurations? |\d+x\d+x\d+x\d+ (MPI )?process grid|\d+ OpenMP thread|Physical lattice "
    r"|SF boundary conditions on the quark fields|Number of quark non-degenerate flavours|Dressing factor: "
    r"|U\(1\) Fourier acceleration is|Wilson flow observables are not"
    r"|Online measurement of Wilson flow|(Input|Output) configuration storage|Block size = |Parallel I/O param"
    r"|Total memory used|[\w ]+= +[\d.]+%$"
)
_ASSIGNMENT = re.compile(r"(?:^|, )([A-Za-z][\w']*)(?:\[ ?(\d+)\])? *= ")
_KEY_WITH_BLANKS = re.compile(r"^[A-Za-z][\w']*(?: [\w']+)+(?= += )")
_VERSION = re.compile(r"(openQ[*x]D|openQCD)-?(\d+)\.(\d+)", re.IGNORECASE)
_OLDEST = {True: (1, 0), False: (1, 6)}
_END_OF_HEADER = re.compile(r"^(?:(?:Trajectory|Update cycle|Configuration) no |nc=|Error in )", re.MULTILINE)
_EVENT = re.compile(
    r"^(?:(?:Trajectory|Update cycle) no +(\d{1,9})"
    r"|Configuration no +(\d{1,9})( saved| locally stored| \w*-?exported)?\b.*) *$",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Log:
    header: Sections
    saved: dict[int, int | None]
    """The trajectory of each configuration that a simulation saved."""
    measured: set[int]
    """The configurations that a measurement program took up."""
    last_trajectory: int
    was_continued: bool
    has_online_flow: bool


def parse_log(path: Path, text: str) -> Log:
    text = whole_lines(text)
    saved: dict[int, int | None] = {}
    measured, trajectory, last = set(), None, 0
    for event in _EVENT.finditer(text):
        if event[1]:
            trajectory = int(event[1])
            last = max(last, trajectory)
        elif not event[3]:
            measured.add(int(event[2]))
        elif saved.setdefault(number := int(event[2]), trajectory) != trajectory:
            raise CstardbError(
                f"{path}, line {text.count(chr(10), 0, event.start()) + 1}: configuration {number} was saved "
                f"after trajectory {saved[number]} and again after {trajectory}"
            )
    online = "Online measurement of Wilson flow" in text or "\nConfiguration fully processed" in text
    return Log(parse_header(path, text), saved, measured, last, "Continuation run" in text, online)


def whole_lines(text: str) -> str:
    """A last line without its end may be cut within a number."""
    return text[: text.rfind("\n") + 1]


def parse_header(path: Path, text: str, first_line: int = 1) -> Sections:
    end = _END_OF_HEADER.search(text, 0, _MAX_HEADER_CHARACTERS)
    header = text[: end.start()] if end else whole_lines(text[:_MAX_HEADER_CHARACTERS])
    sections, block, kappas = Sections(path), "", {}
    for number, line in enumerate(map(str.strip, header.split("\n")), first_line):
        if line == "Periodic boundary conditions in space":
            sections.add(BOUNDARY, "cstar", ["0"], number)
        elif stated := next(((m, s, k) for pattern, s, k in _STATEMENTS if (m := pattern.match(line))), None):
            match, section, key = stated
            sections.add(section or block, key, match.groups(), number)
            block = BOUNDARY if section == BOUNDARY else block
        elif _HARMLESS_LINE.match(line):
            continue
        elif not line or line.endswith(":"):
            block = _TITLES.get(line[:-1], line[:-1])
        elif assignments := list(_assignments(line, bool(block))):
            for key, index, words in assignments:
                section = block or _SECTION_OF_KEY.get(key, UNTITLED)
                if key == "kappa" and index and words:
                    kappas[int(index)] = words[0], number
                elif (section, key) == ("Dirac operator", "m0"):
                    sections.add(section, "kappa", map(_kappa_of_mass, words), number)
                else:
                    sections.add(
                        section,
                        _SMD_SCHEDULE.get(key, key) if section == TRAJECTORIES else key,
                        words,
                        number,
                    )
        else:
            sections.add(block or UNTITLED, REMARK, [line], number)
    if kappas and max(kappas) == len(kappas) - 1:
        sections.add(LATTICE, "kappa", (kappas[n][0] for n in range(len(kappas))), kappas[0][1])
    return sections


def _kappa_of_mass(word: str) -> str:
    mass = real().convert(word)
    return repr(0.5 / (mass + 4)) if mass is not None and mass > -4 else word


def _assignments(line: str, is_in_block: bool) -> Iterator[tuple[str, str | None, list[str]]]:
    """A line may hold several, as in `c0 = 1.0, c1 = 0.0`."""
    if is_in_block:
        line = _KEY_WITH_BLANKS.sub(lambda key: key[0].replace(" ", "_"), line)
    parts = _ASSIGNMENT.split(line)
    if not parts[0]:
        for key, index, value in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
            yield key, index, re.findall(r"[^\s,/\[\]]+", value)


class Program(NamedTuple):
    is_openqxd: bool
    version: tuple[int, int] | None = None
    """Only a log tells it."""


def program_of(sources: Sequence[Sections]) -> Program | None:
    p = Parameters(sources)
    for words, place in p.entries(PROGRAM, "version"):
        if match := _VERSION.search(words[0]):
            is_openqxd, version = match[1].lower() != "openqcd", (int(match[2]), int(match[3]))
            if version < _OLDEST[is_openqxd]:
                raise CstardbError(
                    f"{place}: {words[0]} is older than openQ*D 1.0 and openQCD 1.6, which can be read"
                )
            return Program(is_openqxd, version)
    if any(map(p.has, ("SU(3) action", "U(1) action", "Flavour 0", "Field parameters", "Gauge group"))):
        return Program(True)
    return Program(False) if any(map(p.has, (LATTICE, "Dirac operator"))) else None


def spelled_as_hmc(source: Sections, logs: Sequence[Sections]) -> Sections:
    """The input of an SMD run states the same things as that of an HMC run, under other names."""
    stated = {entry.words[0] for entry in Parameters(logs).entries(PROGRAM, "algorithm")}
    if "SMD" not in stated and source.entries.get(TRAJECTORIES):
        return source
    return source.renamed("SMD parameters", "HMC parameters").renamed(
        "Update cycles", TRAJECTORIES, _SMD_SCHEDULE
    )
