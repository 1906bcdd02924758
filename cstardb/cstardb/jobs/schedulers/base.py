"""What the launcher needs of a place where jobs run: this machine, Slurm, or a folder carried elsewhere."""

import math
import os
import re
import shlex
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Self

import msgspec

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers.site import Site
from cstardb.storage import models
from cstardb_compute.schema.environment import ONE_THREAD, Resources, current_environment
from cstardb_compute.schema.footprint import SolverChoice, Split
from cstardb_compute.schema.job import JobFolder

WORKER = ("-P", "-m", "cstardb_compute")

WITHOUT_MPI = "--program"
"""Makes the worker one plain process, since an MPI rank could not start the MPI processes of a task."""

EXPORT_ALL = {"SLURM_EXPORT_ENV": "ALL", "SRUN_EXPORT_ENV": "ALL"}
"""srun inherits the --export of sbatch, and would then keep from the ranks what was set up for them."""


def folder_name(job: models.Job) -> str:
    """Several catalogues may share one work folder, so the job's number alone is not unique."""
    return re.sub(r"[^\w-]", "_", f"{job.id}-{job.kind}-{job.activity.uuid[:8]}")


class Placement(msgspec.Struct, frozen=True, kw_only=True):
    """Where and how the current attempt at a job was started. It is stored before the start."""

    host: str
    uid: int
    since: float
    launcher: str | None = None
    """The process that submits it. None once that has left open whether the scheduler has the job."""
    cluster: str | None = None
    site: str | None = None
    """The path of the profile."""
    split: Split = (1, 1, 1, 1)
    solver: SolverChoice = "auto"
    resources: Resources | None = msgspec.field(default=None, name="program")
    """None if cstardb's own MPI ranks do the tasks."""
    parts: int = 1
    resubmit: int = 0
    """How often each part may start again by itself."""
    earlier: tuple[str, ...] = ()
    """How each earlier attempt ended."""

    @classmethod
    def of(cls, job: models.Job) -> Self:
        return msgspec.convert(job.placement, cls)

    @property
    def attempt(self) -> int:
        return len(self.earlier) + 1

    @property
    def is_on_this_host(self) -> bool:
        return self.host == current_environment().host

    @property
    def is_of_this_user(self) -> bool:
        """Other users' processes and Slurm jobs may be hidden, so their absence proves nothing."""
        return self.uid == os.getuid()


@dataclass(frozen=True)
class Attempt:
    """One submission of a job. A retry is another."""

    job_id: int
    name: str
    """No other attempt of any catalogue has it."""
    folder: JobFolder
    ranks: int
    unfinished: frozenset[int]
    placement: Placement
    backend_id: str | None = None

    @classmethod
    def of(cls, job: models.Job) -> Self:
        unfinished = frozenset(task.number for task in job.tasks if task.state != "done")
        folder, placement = JobFolder(Path(job.folder)), Placement.of(job)
        name = f"cstardb-{folder_name(job)}.{placement.attempt}"
        return cls(job.id, name, folder, job.ranks, unfinished, placement, job.backend_id)

    def is_current(self, job: models.Job) -> bool:
        """False if the job has been retried since."""
        return Placement.of(job).attempt == self.placement.attempt

    @property
    def script_file(self) -> Path:
        return self.folder.path / "job.sh"

    def log_file(self, part: object = None) -> Path:
        attempt = f"-attempt{self.placement.attempt}" if self.placement.earlier else ""
        return self.folder.log_file.with_stem(f"log{attempt}{'' if part is None else f'-part{part}'}")

    @property
    def log_files(self) -> list[Path]:
        parts = self.placement.parts
        return [self.log_file()] if parts == 1 else [self.log_file(n) for n in range(1, parts + 1)]


@dataclass(frozen=True)
class Status:
    state: Literal["queued", "running", "stopped", "failed", "cancelled", "unknown", "elsewhere"]
    """`stopped` leaves the verdict to the results. `unknown` may pass; `elsewhere` cannot be seen from here."""
    detail: str | None = None
    backend_id: str | None = None
    is_stuck: bool = False
    """It will never start as it is."""
    advice: str | None = None
    """For someone who waits: what has to happen before it starts."""
    placement: Placement | None = None
    """If it is not where it was meant to go."""

    @property
    def has_ended(self) -> bool:
        return self.state in ("stopped", "failed", "cancelled")

    @property
    def is_unseen(self) -> bool:
        return self.state in ("unknown", "elsewhere")


class Memory(NamedTuple):
    place: str
    size_bytes: int


class NotSubmittedError(CstardbError):
    """It is certain that nothing was started."""


class Scheduler(ABC):
    """`status` and `cancel` need no profile, and never say that an attempt has ended unless that is certain."""

    name: ClassVar[str]
    """As `--on` takes it."""
    is_watched: ClassVar[bool] = False
    """Whether the launching command stays to ingest."""
    is_carried: ClassVar[bool] = False
    """Whether the folder may move while the job is unfinished."""

    def __init__(self, site: Site | None = None) -> None:
        self.site = site or Site()

    def connect(self) -> str | None:
        """Refuse if nothing can be submitted from here. Gives the name of the cluster, if it has one."""
        return None

    def parts(self, tasks: int, teams: int) -> int:
        """Into how many independent runs the tasks are divided."""
        return 1

    @property
    def resubmit(self) -> int:
        return 0

    def memory(self) -> Memory | None:
        """Of one node. None if it is not known."""
        return Memory(f"a node in {self.site.file}", self.site.node_memory) if self.site.node_memory else None

    def sharing_memory(self, ranks: int) -> int:
        """At least this many of the ranks are on one node. Left to itself, a cluster may give each its own."""
        return (
            math.ceil(ranks / self.site.nodes)
            if self.site.nodes
            else min(ranks, self.site.ranks_per_node or 1)
        )

    @abstractmethod
    def script(self, attempt: Attempt) -> str: ...

    @abstractmethod
    def submit(self, attempt: Attempt) -> Status: ...

    @abstractmethod
    def status(self, attempt: Attempt) -> Status: ...

    @abstractmethod
    def cancel(self, attempt: Attempt) -> Status:
        """Ask the attempt to stop, and give its status after that. Safe to repeat."""

    def _worker_command(self, attempt: Attempt, launcher: str, python: str, ranks: str) -> list[str]:
        """Lines, of which the last still lacks the folder.

        The arguments are shell text, as are the profile's `launcher` and `python`, which replace them.
        """
        site, resources = self.site, attempt.placement.resources
        launcher = site.launcher or launcher
        if "{ranks}" not in launcher:
            launcher += " -n {ranks}"
        folders = [word for folder in site.configs_dirs for word in ("--configs-dir", folder)]
        worker = f"{site.python or python} {shlex.join([*WORKER, *folders])} --ranks {ranks}"
        if resources is None:
            return [f"{launcher.replace('{ranks}', ranks)} {worker}"]
        if resources.needs_launcher:
            return [f"launcher=({launcher})", f'{worker} {WITHOUT_MPI} "${{launcher[@]/#/--launcher=}}"']
        return [f"{worker} {WITHOUT_MPI}"]

    def _shell_script(self, head: Sequence[str], *commands: str) -> str:
        """Nothing from the catalogue may enter it unquoted."""
        threads = " ".join(f'{name}="${{{name}:-{count}}}"' for name, count in ONE_THREAD.items())
        exports = [f"export {threads}", f"export {' '.join(map('='.join, EXPORT_ALL.items()))}"]
        return "\n".join(["#!/bin/bash", *head, "set -e", *exports, *self.site.setup, *commands, ""])
