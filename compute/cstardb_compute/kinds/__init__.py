"""Each module here computes the kind of job that it is named after, with a function `compute(assignment)`."""

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TypeVar, cast

import msgspec
from mpi4py import MPI

from cstardb_compute.errors import ComputeError, FormatError
from cstardb_compute.formats import parts
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.mpi_team import teamwork
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.footprint import check_split
from cstardb_compute.schema.job import FieldSource, Job, Task

_Request = TypeVar("_Request")


@dataclass(frozen=True)
class Assignment:
    job: Job
    task: Task
    team: MPI.Intracomm
    """The ranks that share the lattice. All of them compute, and all return or all raise a ComputeError."""
    folder: Path = Path()
    """That of the job."""
    configs_dirs: Sequence[Path] = ()
    """Where this site keeps the configuration files."""
    previous_output: object = None
    """That of the task before, in a series."""

    @property
    def noise(self) -> Noise:
        """Keyed by the seed, the contents of the configuration and the kind of job."""
        return Noise((self.job.seed, self.task.field.sha256 if self.task.field else "", self.job.kind))

    def request(self, kind: type[_Request]) -> _Request:
        return msgspec.convert(self.task.request, kind)

    @contextmanager
    def part(self) -> Iterator[Part]:
        """This rank's part of the lattice. All work on it belongs in the body, which fails on all ranks or none."""
        check_split(self.job.lattice, self.job.split)
        with teamwork(self.team, self.job.split) as team:
            yield Part(self.job.lattice, team)

    @contextmanager
    def field(self) -> Iterator[GaugeField]:
        """Like `part`, with the task's configuration on it."""
        with self.part() as part:
            yield self.read_field(part, self.task.field)

    def read_field(self, part: Part, source: FieldSource | None) -> GaugeField:
        """From the first copy that still has the registered contents. Those in `configs_dirs` come first."""
        if source is None or not source.paths:
            raise ComputeError("the task names no configuration file")
        faults = []
        for path in source.candidates(self.configs_dirs):
            try:
                return parts.read(path, part, self.job.groups, source.sha256)
            except FormatError as error:
                faults.append(str(error))
        raise FormatError("; ".join(faults))


Compute = Callable[[Assignment], object]
"""Does one task, and gives the output that goes into its result file."""


def compute_function(kind: str) -> Compute:
    """A rank loads only the kind that it runs."""
    if kind == "program":
        raise ComputeError("a job of `run program` must not run under MPI; start it with `bash job.sh`")
    if kind not in {module.name for module in pkgutil.iter_modules(__path__)}:
        raise ComputeError(f"this version of cstardb knows no job of kind {kind!r}")
    return cast(Compute, import_module(f"{__name__}.{kind}").compute)
