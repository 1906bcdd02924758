"""What each kind of job computes from an `Assignment`. `registry` lists them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec
from mpi4py import MPI

from cstardb_compute.errors import ComputeError, FormatError
from cstardb_compute.formats import configuration
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.mpi_team import teamwork
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.job import FieldSource, Job, Task
from cstardb_compute.schema.split import check_split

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
                return configuration.read(path, part, self.job.groups, source.sha256)
            except FormatError as error:
                faults.append(str(error))
        raise FormatError("; ".join(faults))
