"""What each MPI rank does. The ranks form teams of one lattice each, and the teams share the tasks out.

A task that fails leaves its cause in its result file, and the team goes on to the next series. Anything else that goes
wrong aborts all ranks, so that none waits for ever.
"""

import gc
import math
import sys
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import msgspec
from mpi4py import MPI
from msgspec.structs import replace
from numba.core import event

from cstardb_compute.errors import ComputeError
from cstardb_compute.kinds import Assignment
from cstardb_compute.kinds.registry import Compute, compute_function
from cstardb_compute.schema.environment import Environment, current_environment
from cstardb_compute.schema.job import (
    COMPILING,
    FATAL_PREFIX,
    NOT_REACHED,
    Job,
    JobFolder,
    Result,
    Task,
    in_series,
    request_digest,
)
from cstardb_compute.simd.host import compilation_target, vector_bits

_Rest = tuple[list[Task], object]
"""What is left of a series, and the output that it goes on from."""

# How long a rank whose task has failed waits for the rest of its team to fail too.
_TEAM_PATIENCE_SECONDS = 300


@dataclass(frozen=True)
class Orders:
    folder: Path
    configs_dirs: Sequence[Path] = ()
    """Where this site keeps the configuration files."""
    part: int = 1
    parts: int = 1
    """The elements of a job array take the tasks in turn."""
    ranks: int | None = None
    """How many the launcher was asked for."""


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    """numba tells of a kernel only if its cache does not have it."""

    _is_given = False

    def on_start(self, _: object) -> None:
        if not self._is_given:
            self._is_given = True
            print(COMPILING, flush=True)

    def on_end(self, _: object) -> None:
        pass


def main(orders: Orders) -> None:
    world = MPI.COMM_WORLD
    try:
        _work(orders, world)
    except Exception as error:
        try:
            print(f"{FATAL_PREFIX}rank {world.rank}: {_cause(error)}", file=sys.stderr, flush=True)
            time.sleep(0.1)  # A launcher may drop what it has not yet passed on when the abort comes.
        finally:
            world.Abort(1)


def _work(orders: Orders, world: MPI.Intracomm) -> None:
    folder = JobFolder(orders.folder)
    job = folder.read_job()
    compute = compute_function(job.kind)
    gc.freeze()
    gc.enable()
    team_size, environment = math.prod(job.split), _environment()
    if orders.ranks not in (None, world.size):
        raise ComputeError(
            f"MPI counts {world.size} of the {orders.ranks} ranks: the launcher does not suit mpi4py's MPI library"
        )
    if world.size % team_size:
        raise ComputeError(
            f"this job splits each lattice over {team_size} ranks, and {world.size} is no multiple of that"
        )
    team = MPI.Intracomm(world.Split(world.rank // team_size, world.rank))
    roll_call = team.Dup()
    if team.rank == 0:
        event.register("numba:compile", _CompilationNotice())
    # One rank decides, since the others may see the folder at another moment.
    shares: list[_Rest] = world.bcast(_remaining(folder, job, orders) if world.rank == 0 else None)
    for tasks, output in shares[world.rank // team_size :: world.size // team_size]:
        cause = None
        for task in tasks:
            start, assignment = (
                time.perf_counter(),
                Assignment(job, task, team, folder.path, orders.configs_dirs, output),
            )
            output, cause = (None, NOT_REACHED) if cause else _attempt(compute, assignment, roll_call)
            if team.rank == 0:
                seconds, sha256 = time.perf_counter() - start, task.field.sha256 if task.field else None
                digest = request_digest(task.request)
                folder.write_result(
                    Result(
                        job.uuid, task.number, sha256, environment, world.rank, seconds, output, cause, digest
                    )
                )
                print(
                    f"{task.label}: {f'failed: {cause}' if cause else f'done in {seconds:.1f} s'}", flush=True
                )
            output = msgspec.to_builtins(output)
    _meet(world)


def _remaining(folder: JobFolder, job: Job, orders: Orders) -> list[_Rest]:
    shares = []
    for tasks in in_series(job.tasks)[orders.part - 1 :: orders.parts]:
        done = list(takewhile(lambda task: folder.has_answer(job, task), tasks))
        if rest := tasks[len(done) :]:
            shares.append((rest, folder.read_result(done[-1].number)[0].output if done else None))
    return shares


def _attempt(compute: Compute, assignment: Assignment, roll_call: MPI.Comm) -> tuple[object, str | None]:
    """The output, or the cause of the failure. `roll_call` is the team, apart from the kind's own messages."""
    output, cause = None, None
    try:
        output = compute(assignment)
    except Exception as error:
        if roll_call.size > 1 and not isinstance(error, ComputeError):
            raise
        cause = _cause(error)
    if not _meet(roll_call, _TEAM_PATIENCE_SECONDS if cause else math.inf):
        raise ComputeError(f"{assignment.task.label}: {cause}")
    cause = next(filter(None, roll_call.allgather(cause)), None)
    return None if cause else output, cause


def _meet(ranks: MPI.Comm, patience: float = math.inf) -> bool:
    """A blocking barrier spins, and would take the core from a rank that still works."""
    barrier, deadline = ranks.Ibarrier(), time.monotonic() + patience
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _environment() -> Environment:
    machine = {
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
        "cpu": f"{compilation_target()[1]}, {vector_bits()}-bit vectors",
    }
    return replace(current_environment(), libraries=current_environment().libraries | machine)


def _cause(error: Exception) -> str:
    if isinstance(error, ComputeError):
        return str(error)
    traceback.print_exception(error)  # Into the job's log, for a bug report.
    return f"{type(error).__name__}: {error}"
