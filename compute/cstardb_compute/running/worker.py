"""What each MPI rank does. The ranks form teams of one lattice each, and each team takes the next free task.

A task that fails leaves its cause in its result file, and the team goes on to the next series. Anything else that goes
wrong aborts all ranks, so that none waits for ever.
"""

import gc
import math
import re
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

import msgspec
from mpi4py import MPI
from msgspec.structs import replace
from numba.core import event

from cstardb_compute.errors import ComputeError
from cstardb_compute.kinds import Assignment, Compute, compute_function
from cstardb_compute.running.task_queue import Orders, TaskQueue, Turns
from cstardb_compute.schema.environment import Environment, current_environment
from cstardb_compute.schema.job import (
    COMPILING,
    FATAL_PREFIX,
    NOT_REACHED,
    JobFolder,
    Result,
    request_digest,
)
from cstardb_compute.simd.host import compilation_target, vector_bits
from cstardb_compute.solvers.tally import TALLY

_T = TypeVar("_T")

# How long a rank whose task has failed waits for the rest of its team to fail too.
_TEAM_PATIENCE_SECONDS = 300


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    """numba tells of a kernel only if its cache does not have it."""

    count = 0

    def on_start(self, _: object) -> None:
        if not self.count:
            print(COMPILING, flush=True)
        self.count += 1

    def on_end(self, _: object) -> None:
        pass


def main(orders: Orders) -> None:
    world = MPI.COMM_WORLD
    try:
        _unlink_shared_memory(world)
        _work(orders, world)
    except Exception as error:
        try:
            print(f"{FATAL_PREFIX}rank {world.rank}: {_cause(error)}", file=sys.stderr, flush=True)
            time.sleep(0.1)  # A launcher may drop what it has not yet passed on when the abort comes.
        finally:
            world.Abort(1)


def _unlink_shared_memory(world: MPI.Intracomm) -> None:
    """MPICH removes these files only at a regular end. Without a name, their memory goes with the last rank."""
    world.Barrier()
    with suppress(OSError):
        mapped = Path("/proc/self/maps").read_text(errors="replace")
        for name in re.findall(r"/dev/shm/mpich_shm_\w+", mapped):
            Path(name).unlink(missing_ok=True)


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
    compilations = _CompilationNotice()
    if team.rank == 0:
        event.register("numba:compile", compilations)
    queue: TaskQueue = world.bcast(TaskQueue.plan(job, orders) if world.rank == 0 else None)
    turns = Turns(queue, world.rank // team_size, world.size // team_size)
    free_series = iter(turns)

    def as_first_rank_says(decide: Callable[[], _T]) -> _T:
        return cast(_T, roll_call.bcast(decide() if team.rank == 0 else None))

    while series := as_first_rank_says(lambda: next(free_series, None)):
        output, cause = series.output, None
        for task in series.tasks:
            if not (cause or task is series.tasks[0] or as_first_rank_says(turns.has_time)):
                break
            TALLY.reset()
            start, compiled = time.perf_counter(), compilations.count
            assignment = Assignment(job, task, team, folder.path, orders.configs_dirs, output)
            output, cause = (None, NOT_REACHED) if cause else _attempt(compute, assignment, roll_call)
            if team.rank == 0:
                seconds, sha256 = time.perf_counter() - start, task.field.sha256 if task.field else None
                outcome = output, cause, request_digest(task.request), TALLY.effort(job)
                result = Result(job.uuid, task.number, sha256, environment, world.rank, seconds, *outcome)
                turns.count(result, is_typical=compilations.count == compiled)
                turns.report(task, result)
            output = msgspec.to_builtins(output)
    _meet(world)
    attempted = world.reduce(turns.attempted)
    if attempted is not None:
        queue.close(attempted)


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
