"""Log files. Their headers are put into the spelling of the input files, so that both can be compared."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.imports.openqcd.parameters import Sections

PROGRAM = "Program"
"""The section for what only a log states."""

_BOUNDARY = "Boundary conditions"
_LATTICE = "Lattice parameters"
_MAX_HEADER_CHARACTERS = 1 << 20

_TITLES = {
    "SU(3) action parameters": "SU(3) action",
    "U(1) action parameters": "U(1) action",
    "Trajectories": "MD trajectories",
    "Wilson flow parameters": "Wilson flow",
}
_UNTITLED = dict.fromkeys(("beta", "c0", "csw", "isw"), _LATTICE) | dict.fromkeys(
    ("nth", "ntr", "dtr_log", "dtr_ms", "dtr_cnfg"), "MD trajectories"
)
# A section of None is the block that the line stands in.
_STATEMENTS = [
    (re.compile(pattern), section, key)
    for pattern, section, key in (
        (r"Program version (\S+)", PROGRAM, "version"),
        (r"(\d+)x(\d+)x(\d+)x(\d+) lattice\b", PROGRAM, "lattice"),
        (r"Gauge group: (\S+)", PROGRAM, "group"),
        (r"(Continuation) run", PROGRAM, "continuation"),
        (r"C-periodic boundary conditions in (\d)", _BOUNDARY, "cstar"),
        (r"(Open|SF|Open-SF|Periodic) boundary conditions(?: in time)?$", _BOUNDARY, "type"),
        (r"(Orbifold)-type SF boundary", None, "SFtype"),
        (r"(AFW-typeB) SF boundary", None, "SFtype"),
        (r"(Compact|Non-compact) action$", None, "type"),
        (r"(AC[FG]\w*) action$", None, "action"),
        (r"(RW\w+) factor$", None, "rwfact"),
        (r"qel = 1 / (\S+)", None, "invqel"),
    )
]
_ASSIGNMENT = re.compile(r"(?:^|, )([A-Za-z][\w']*)(?:\[ ?(\d+)\])? ?= ")
_END_OF_HEADER = re.compile(r"^(?:Trajectory no |Configuration no |nc=)", re.MULTILINE)
_EVENT = re.compile(
    r"^(?:Trajectory no +(\d{1,9})|Configuration no +(\d{1,9})( exported| saved| \w*-?exported)?\b.*) *$",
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
        if not line or line.endswith(":"):
            block = _TITLES.get(line[:-1], line[:-1])
        elif line == "Periodic boundary conditions in space":
            sections.add(_BOUNDARY, "cstar", ["0"], number)
        elif stated := next(((m, s, k) for pattern, s, k in _STATEMENTS if (m := pattern.match(line))), None):
            match, section, key = stated
            sections.add(section or block, key, match.groups(), number)
            block = _BOUNDARY if section == _BOUNDARY else block
        else:
            for key, index, words in _assignments(line):
                if key == "kappa" and index and words:
                    kappas[int(index)] = words[0], number
                else:
                    sections.add(block or _UNTITLED.get(key, ""), key, words, number)
    if kappas and max(kappas) == len(kappas) - 1:
        sections.add(_LATTICE, "kappa", (kappas[n][0] for n in range(len(kappas))), kappas[0][1])
    return sections


def _assignments(line: str) -> Iterator[tuple[str, str | None, list[str]]]:
    """A line may hold several, as in `c0 = 1.0, c1 = 0.0`."""
    parts = _ASSIGNMENT.split(line)
    if not parts[0]:
        for key, index, value in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
            yield key, index, re.findall(r"[^\s,/\[\]]+", value)
