"""Job and result files.

A job folder holds `job.json` and, as the tasks finish, `results/<task>.json`. Each file is an envelope:
a format name, a version, and the SHA-256 of the content as written, so damage never passes for a result.
What a task asks and what it gives depend on the kind of job, whose own schema module defines them.
"""

import hashlib
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec

from cstardb_compute.errors import FormatError
from cstardb_compute.formats.atomic import atomic_write
from cstardb_compute.schema.environment import Environment
from cstardb_compute.schema.footprint import Footprint, SolverChoice, Split
from cstardb_compute.schema.physics import Groups, Lattice, Record
from cstardb_compute.schema.program import Program

VERSION = 1

FATAL_PREFIX = "cstardb worker failed: "
"""Starts the line in the log that says why a whole job stopped."""

COMPILING = "compiling the kernels for this machine, which takes up to a minute"
"""A line of the log."""

STALLED = "multigrid stalled"
"""Starts a line of the log."""

OUT_OF_TIME = "the time limit left no room for another task"
"""A line of the log."""

NOT_REACHED = "not reached, since the task before it failed"


class FieldSummary(Record, frozen=True):
    """What the catalogue keeps of a configuration file. Plaquettes are the true ones, 1 for a unit field."""

    sha256: str
    size_bytes: int
    plaquette_su3: float | None
    plaquette_u1: float | None
    landmarks: tuple[float, ...] = ()
    """A few single plaquettes, by which the field is known in any format and precision."""


class FieldSource(Record, frozen=True):
    sha256: str
    paths: tuple[str, ...]
    """Copies of the file, in the order in which to try them."""

    def candidates(self, folders: Iterable[Path]) -> list[Path]:
        """Files of the same names in these folders come first."""
        moved = [folder / Path(path).name for folder in folders for path in self.paths]
        return list(dict.fromkeys([*moved, *map(Path, self.paths)]))


class Task(Record, frozen=True):
    number: int
    label: str
    field: FieldSource | None
    request: Any
    series: str | None = None
    """Tasks of one series run in their order on one team, and each gets the output of the one before."""


def in_series(tasks: Iterable[Task]) -> list[list[Task]]:
    """The units in which tasks are shared out."""
    units: dict[str | int, list[Task]] = {}
    for task in tasks:
        units.setdefault(task.number if task.series is None else task.series, []).append(task)
    return list(units.values())


class Job(Record, frozen=True):
    uuid: str
    kind: str
    ensemble: str
    lattice: Lattice
    groups: Groups
    seed: int
    tasks: tuple[Task, ...]
    split: Split = (1, 1, 1, 1)
    solver: SolverChoice = "auto"
    program: Program | None = None


def memory_per_rank(job: Job) -> int:
    """An estimate of the peak, in bytes. The schema module of each kind of job counts its own fields."""
    if job.program:
        return (job.program.resources.memory or 0) // (job.program.resources.ranks or 1)
    footprint = Footprint(job.lattice, job.groups, job.split, job.solver)
    peak_bytes = import_module(f"cstardb_compute.schema.{job.kind}").peak_bytes
    peaks = (peak_bytes(footprint, msgspec.to_builtins(task.request)) for task in job.tasks)
    return footprint.program + int(max(peaks, default=0))


class Effort(Record, frozen=True):
    """What one task took. The solvers of a user's program are not known."""

    solver: SolverChoice | None
    ranks: int
    """Those that shared the lattice, each thread counted."""
    iterations: int | None
    """Of CG and Lanczos, and the outer ones of multigrid."""
    solver_seconds: float | None
    """With the set-ups."""
    multigrid_setups: int | None
    seconds_by_part: dict[str, float]
    """For the parts of the work whose amount the request decides."""


class Result(Record, frozen=True):
    job_uuid: str
    task: int
    field_sha256: str | None
    environment: Environment
    rank: int
    seconds: float
    output: Any = None
    error: str | None = None
    request_sha256: str | None = None
    """A retry may ask less of a task than the first attempt did, so a result says what it answers."""
    effort: Effort | None = None

    def answers(self, job_uuid: str, task: int, field_sha256: str | None) -> bool:
        return (self.job_uuid, self.task, self.field_sha256) == (job_uuid, task, field_sha256)

    def answers_request(self, request: Any) -> bool:
        return self.request_sha256 in (None, request_digest(request))


def request_digest(request: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(request, order="sorted")).hexdigest()


class _Envelope(msgspec.Struct):
    format: str
    version: int
    sha256: str
    content: msgspec.Raw


_Content = TypeVar("_Content", Job, Result)


@dataclass(frozen=True)
class JobFolder:
    path: Path

    @property
    def job_file(self) -> Path:
        return self.path / "job.json"

    @property
    def log_file(self) -> Path:
        return self.path / "log.txt"

    def result_file(self, task: int) -> Path:
        return self.path / "results" / f"{task}.json"

    def finished_tasks(self) -> set[int]:
        return {int(file.stem) for file in self.result_file(0).parent.glob("*.json") if file.stem.isdecimal()}

    def mark(self, meaning: Literal["claims", "idle", "late"], owner: object = "") -> Path:
        """What a run leaves for other processes. `idle` goes with its first result, and `late` means out of time."""
        return self.path / f".mark-{meaning}-{owner}"

    def remove_marks(self) -> None:
        with suppress(OSError):
            for mark in self.path.glob(".mark-*"):
                (shutil.rmtree if mark.is_dir() else Path.unlink)(mark)

    def answer(self, job: Job, task: Task) -> Result | None:
        """None if the result is missing, damaged, a failure, or that of another task."""
        try:
            result = self.read_result(task.number)[0]
        except FormatError:
            return None
        is_its_own = result.answers(job.uuid, task.number, task.field.sha256 if task.field else None)
        return result if is_its_own and result.answers_request(task.request) and not result.error else None

    def write_job(self, job: Job) -> None:
        self.result_file(0).parent.mkdir(parents=True, exist_ok=True)
        _write(self.job_file, job)

    def read_job(self) -> Job:
        return _read(self.job_file, Job)[0]

    def write_result(self, result: Result) -> None:
        file = self.result_file(result.task)
        try:
            file.parent.mkdir(exist_ok=True)  # Not every way of copying a job keeps an empty folder.
            _write(file, result)
        except OSError as error:
            raise FormatError(f"{file}: cannot be written: {error.strerror}") from None

    def read_result(self, task: int) -> tuple[Result, str]:
        """The result, and the SHA-256 of its file."""
        return _read(self.result_file(task), Result)


def _format_name(kind: type) -> str:
    return f"cstardb-{kind.__name__.lower()}"


def _write(path: Path, content: Job | Result) -> None:
    encoded = msgspec.json.encode(content)
    digest = hashlib.sha256(encoded).hexdigest()
    with atomic_write(path) as file:
        file.write(
            msgspec.json.encode(_Envelope(_format_name(type(content)), VERSION, digest, msgspec.Raw(encoded)))
        )


def _read(path: Path, kind: type[_Content]) -> tuple[_Content, str]:
    try:
        if not (data := path.read_bytes()):
            raise FormatError(f"{path}: damaged or incomplete: it is empty, as after a copy to a full disk")
        envelope = msgspec.json.decode(data, type=_Envelope)
        if envelope.format != _format_name(kind):
            raise FormatError(f"{path}: not a {_format_name(kind)} file")
        if envelope.version != VERSION:
            raise FormatError(f"{path}: format version {envelope.version} needs a newer cstardb")
        if hashlib.sha256(envelope.content).hexdigest() != envelope.sha256:
            raise FormatError(f"{path}: the content does not match its checksum")
        return msgspec.json.decode(envelope.content, type=kind), hashlib.sha256(data).hexdigest()
    except OSError as error:
        raise FormatError(f"{path}: cannot be read: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise FormatError(f"{path}: damaged or incomplete: {error}") from None
