"""Runs a job of `run program`. It is one plain process, since an MPI rank could not start an MPI program."""

import os
import signal
import sys
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait

import msgspec

from cstardb_compute.errors import ComputeError
from cstardb_compute.running.program_task import Children, Runner
from cstardb_compute.running.task_queue import Orders, TaskQueue, Turns
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import FATAL_PREFIX, Effort, JobFolder, Result, Task, request_digest
from cstardb_compute.schema.program import ProgramRequest

# Slurm signals the programs before it signals this process.
_SIGNAL_DELAY_SECONDS = 2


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
    runner, queue = Runner(job, job.program, orders, launcher, children), TaskQueue.plan(job, orders)
    with ThreadPoolExecutor(teams) as pool:
        counts = [pool.submit(_take_turns, runner, Turns(queue, n, teams), n * each) for n in range(teams)]
        if any(x.exception() for x in wait(counts, return_when=FIRST_EXCEPTION).done):
            children.stop()
    attempted = sum(x.result() for x in counts)
    if not children.is_stopping.is_set():
        queue.close(attempted)


def _take_turns(runner: Runner, turns: Turns, rank: int) -> int:
    """A run that ends just before the job is stopped has neither failed nor succeeded.

    A script may go on after its program was killed. So each result is held back, while the next run goes ahead.
    """
    is_stopping = runner.children.is_stopping
    delay = _SIGNAL_DELAY_SECONDS if "SLURM_JOB_ID" in os.environ else 0

    def report(task: Task, result: Result, due: float) -> None:
        if not is_stopping.wait(max(0, due - time.monotonic())):
            turns.report(task, result)

    held: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as reporter:
        for (task,), _ in turns:
            turns.count(result := _attempt(runner, task, rank))
            held.append(reporter.submit(report, task, result, time.monotonic() + delay))
            while held and (held[0].done() or not delay):
                held.popleft().result()
            if is_stopping.is_set():
                break
    for reported in held:
        reported.result()
    return turns.attempted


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
