"""Jobs and benchmarks."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any


@dataclass(frozen=True)
class TaskInfo:
    """The part of a job that concerns one configuration."""

    label: str
    state: str
    """pending, done or failed."""
    message: str | None
    host: str | None
    rank: int | None
    seconds: float | None
    solver_seconds: float | None = None
    """The part of `seconds` that went into solvers and eigensolvers."""
    iterations: int | None = None
    """Of CG and Lanczos, and the outer ones of multigrid."""


@dataclass(frozen=True)
class CostEstimate:
    """What a planned job will cost, from the times of the tasks that are done on the same simulation."""

    core_hours: float
    from_tasks: int
    for_each_source: float | None
    """The core hours of one more source, if the job has sources."""
    for_each_step: float | None
    """The core hours of one more mass step, if it has those."""
    unmeasured: tuple[str, ...]
    """Parts of the work that no task has done yet, and that the figures leave out."""


@dataclass(frozen=True)
class JobInfo:
    """A job with its tasks."""

    id: int
    kind: str
    ensemble: str
    state: str
    """queued, running, succeeded, failed or cancelled; planned for a dry run."""
    message: str | None
    user: str
    host: str
    created_at: datetime
    finished_at: datetime | None
    ranks: int
    seed: int | None
    parameters: dict[str, Any]
    code_version: str
    folder: str
    tasks: tuple[TaskInfo, ...]
    backend: str = "local"
    """local, slurm or folder."""
    backend_id: str | None = None
    """Slurm's number for the job, or the local process."""
    split: tuple[int, int, int, int] = (1, 1, 1, 1)
    earlier_attempts: tuple[str, ...] = ()
    """How each attempt before the last retry ended."""
    script: str | None = None
    """What a dry run would have started."""
    solver: str = "auto"
    """auto, cg or multigrid."""
    estimate: CostEstimate | None = None
    """Of a dry run, once there are tasks to judge by."""


@dataclass(frozen=True)
class SolveBenchmark:
    """One solution of D·x = η. Times are in seconds on the wall clock."""

    setup_s: float
    """Of multigrid, or 0 without it."""
    solve_s: float
    iterations: int
    residual: float
    """‖η − D·x‖/‖η‖, computed afresh in double precision."""


@dataclass(frozen=True)
class DiracBenchmark:
    """Times are in microseconds for each site of the doubled lattice and each right-hand side."""

    cpu: str
    double_us: float
    single_us: float
    double_lanes: int
    single_lanes: int
    double_vector_fma: int | None
    single_vector_fma: int | None
