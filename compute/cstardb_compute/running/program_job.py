"""Runs a job of `run program`. It is one plain process, since an MPI rank could not start an MPI program."""

import math
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import msgspec

from cstardb_compute.errors import ComputeError
from cstardb_compute.running.children import Children
from cstardb_compute.running.program_task import Runner
from cstardb_compute.running.shift import Orders, Shift, Turns
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import FATAL_PREFIX, Effort, JobFolder, Result, Task, request_digest
from cstardb_compute.schema.program import ProgramRequest

# Slurm signals the programs before it signals this process.
_SIGNAL_DELAY_SECONDS = 2
# Short runs cannot afford to wait that long.
_SHARE_OF_A_SUCCESS = 0.02


def main(orders: Orders, launcher: Sequence[str]) -> None:
    children = Children()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: children.stop())
    try:
        _work(orders, launcher, children)
    except ComputeError as error:
        sys.exit(f"{FATAL_PREFIX}{error}")
    if children.is_stopping.is_set():
        sys.exit("stopped by a signal")


def _work(orders: Orders, launcher: Sequence[str], children: Children) -> None:
    job = JobFolder(orders.folder).read_job()
    if job.program is None:
        raise ComputeError(f"{orders.folder} is no job of `run program`")
    each = job.program.resources.ranks or 1
    teams, spare = divmod(orders.ranks or each, each)
    if spare or teams < 1:
        raise ComputeError(f"one run takes {each} ranks, and {orders.ranks} is no multiple of that")
    runner, shift = Runner(job, job.program, orders, launcher, children), Shift.plan(job, orders)
    with ThreadPoolExecutor(teams) as pool:
        counts = [pool.submit(_take_turns, runner, Turns(shift, n, teams), n * each) for n in range(teams)]
        if any(x.exception() for x in wait(counts, return_when=FIRST_EXCEPTION).done):
            children.stop()
    attempted = sum(x.result() for x in counts)
    if not children.is_stopping.is_set():
        shift.close(attempted)


def _take_turns(runner: Runner, turns: Turns, rank: int) -> int:
    is_stopping = runner.children.is_stopping
    for (task,), _ in turns:
        result = _attempt(runner, task, rank)
        if was_cut_short(result, is_stopping):
            break
        turns.report(task, result)
        if is_stopping.is_set():
            break
    return turns.attempted


def was_cut_short(result: Result, is_stopping: threading.Event) -> bool:
    """Then it has not failed, and not succeeded either: a script may go on after its program was killed."""
    patience = math.inf if result.error else _SHARE_OF_A_SUCCESS * result.seconds
    return is_stopping.wait(min(patience, _SIGNAL_DELAY_SECONDS) if "SLURM_JOB_ID" in os.environ else 0)


def _attempt(runner: Runner, task: Task, rank: int) -> Result:
    start, output, cause = time.perf_counter(), None, None
    try:
        output = runner.run(task)
    except ComputeError as error:
        cause = str(error).encode(errors="replace").decode()
    seconds, resources = time.perf_counter() - start, runner.program.resources
    part = msgspec.convert(task.request, ProgramRequest).part
    effort = Effort(None, (resources.ranks or 1) * resources.threads, None, None, None, {part: seconds})
    sha256, outcome = (
        task.field.sha256 if task.field else None,
        (output, cause, request_digest(task.request), effort),
    )
    return Result(runner.job.uuid, task.number, sha256, current_environment(), rank, seconds, *outcome)
