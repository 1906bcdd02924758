"""`run program`: the user's own program, once for each configuration."""

import re
from collections.abc import Mapping
from typing import Literal

from cstardb_compute.schema.environment import Resources
from cstardb_compute.schema.physics import Record

Reads = Literal["values", "correlator", "run"]

OF_EACH_TASK = (
    "config",
    "out",
    "number",
    "replica",
    "trajectory",
    "seed",
    "run",
    "ensemble",
    "ranks",
    "threads",
)
"""The placeholders that are no parameters of the theory."""

LOG = "log.txt"
LINKS = "cnfg"
COPIES = "program"
"""The folder in a carried job that holds the program's files."""


# Braces around anything but a name are the program's own, as are those of a shell's ${NAME}.
_NAME = r"(?:[^\s{}]+\.)?[A-Za-z_]\w*"
_PLACEHOLDER = re.compile(rf"\{{(\{{{_NAME}\}})\}}|(?<!\$)\{{({_NAME})\}}")


def placeholders(template: str) -> list[str]:
    return [match[2] for match in _PLACEHOLDER.finditer(template) if match[2]]


def filled(template: str, values: Mapping[str, str]) -> str:
    """In one pass, so that a value stays text whatever it holds. {{name}} gives {name}."""
    return _PLACEHOLDER.sub(lambda match: match[1] or values[match[2]], template)


class ProgramFile(Record, frozen=True):
    path: str
    sha256: str
    name: str
    """Below the folder of copies, and of a link in a task's folder."""


class Program(Record, frozen=True):
    """It is made from the recipe's file for each attempt, and never from the catalogue."""

    name: str
    command: tuple[str, ...]
    executables: dict[str, ProgramFile]
    """By their words in the command."""
    files: tuple[ProgramFile, ...]
    inputs: dict[str, str]
    """The template of each input file."""
    parameters: dict[str, str]
    reads: Reads
    output: str
    resources: Resources


class ProgramRequest(Record, frozen=True):
    program: str
    is_shared: bool
    """Whether an ensemble and its targets share the results."""
    replica_name: str
    number: int
    trajectory: int | None
    replaces: bool
    """Whether the results may differ from those that are stored."""

    @property
    def run_name(self) -> str:
        """As openQCD can read it."""
        return re.sub(r"[^\w+-]", "_", self.replica_name, flags=re.ASCII)[:60]

    @property
    def part(self) -> str:
        return f"program {self.program}"


class ProgramOutput(Record, frozen=True):
    folder: str
    """Below that of the job."""
    command: tuple[str, ...]
    inputs: dict[str, str]
    executables: dict[str, str]
    outputs: dict[str, str]
    """The SHA-256 of each file in the folder."""
    started_at: str
    exit_status: int
    end_of_log: str


def with_log(cause: str, end_of_log: str) -> str:
    lines = end_of_log.splitlines()
    return "\n    ".join([f"{cause}. Its log ends:", *lines]) if lines else f"{cause}. Its log is empty"
