"""What each MPI rank does: its share of the tasks in a job folder.

A task that fails leaves its cause in its result file, and the rank goes on. Anything else that goes
wrong aborts all ranks, so that none waits for ever.
"""

import importlib
import pkgutil
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI
from msgspec.structs import replace

from cstardb_compute import kinds
from cstardb_compute.errors import ComputeError
from cstardb_compute.kinds import Assignment
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import FATAL_PREFIX, JobFolder, Result
from cstardb_compute.simd.host import compilation_target, vector_bits

Compute = Callable[[Assignment], object]


def main(folder: Path) -> None:
    world = MPI.COMM_WORLD
    try:
        _work(JobFolder(folder), world)
    except Exception as error:
        print(f"{FATAL_PREFIX}rank {world.rank}: {_cause(error)}", file=sys.stderr, flush=True)
        world.Abort(1)


def _work(folder: JobFolder, world: MPI.Comm) -> None:
    job = folder.read_job()
    compute = _load_kind(job.kind)
    for task in job.tasks[world.rank :: world.size]:
        if not folder.result_file(task.number).exists():
            folder.write_result(_attempt(compute, Assignment(job, task, MPI.COMM_SELF), world))
    # A blocking barrier spins, and would take the core from a rank that still works.
    everyone_done = world.Ibarrier()
    while not everyone_done.Test():
        time.sleep(0.02)


def _load_kind(name: str) -> Compute:
    if name not in {module.name for module in pkgutil.iter_modules(kinds.__path__)}:
        raise ComputeError(f"this version of cstardb knows no job of kind {name!r}")
    compute: Compute = importlib.import_module(f"{kinds.__name__}.{name}").compute
    return compute


def _attempt(compute: Compute, assignment: Assignment, world: MPI.Comm) -> Result:
    machine = {
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
        "cpu": f"{compilation_target()[1]}, {vector_bits()}-bit vectors",
    }
    environment = replace(current_environment(), libraries=current_environment().libraries | machine)
    task, start = assignment.task, time.perf_counter()
    output, cause = None, None
    try:
        output = compute(assignment)
    except Exception as error:
        cause = _cause(error)
    sha256 = task.field.sha256 if task.field else None
    seconds = time.perf_counter() - start
    return Result(assignment.job.uuid, task.number, sha256, environment, world.rank, seconds, output, cause)


def _cause(error: Exception) -> str:
    if isinstance(error, ComputeError):
        return str(error)
    traceback.print_exception(error)  # Into the job's log, for a bug report.
    return f"{type(error).__name__}: {error}"
