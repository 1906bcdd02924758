"""Measurements that need MPI or a peak memory of their own. `Bench.probe` calls them."""

import json
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import msgspec
from mpi4py import MPI

from cstardb_compute.bench import Timer, benchmark_operator
from cstardb_compute.kinds import Assignment, compute_function
from cstardb_compute.parallel.mpi_team import teamwork
from cstardb_compute.schema.job import JobFolder
from cstardb_compute.simd.kernel import Compiled, Kernel

Clock = Callable[[], float]


def job(clock: Clock, folder: str) -> dict[str, Any]:
    """For each task of a job: its seconds, those in kernels, and its output."""
    content, compiled, in_kernels = JobFolder(Path(folder)).read_job(), Kernel.compiled, 0.0

    def with_timer(*variant: Any, **fixed: int) -> Compiled:
        function = compiled(*variant, **fixed)

        def timed(*arguments: Any) -> tuple[float, ...]:
            nonlocal in_kernels
            start = clock()
            result = function(*arguments)
            in_kernels += clock() - start
            return result

        return timed

    compute, tasks = compute_function(content.kind), []
    with patch.object(Kernel, "compiled", with_timer):
        for task in content.tasks:
            start, in_kernels = clock(), 0.0
            output = msgspec.to_builtins(compute(Assignment(content, task, MPI.COMM_SELF)))
            tasks.append({"seconds": clock() - start, "in_kernels": in_kernels, "output": output})
    return {"tasks": tasks, "peak": _memory("VmHWM")}


def operator(clock: Clock, size: list[int]) -> dict[str, float]:
    """D̂ in double precision: its time for each site, and the memory beyond that of the program."""
    Timer(benchmark_operator((4, 4, 4, 4)), 1, clock).one_round()
    program = _memory("VmRSS")
    timer = Timer(benchmark_operator(tuple(size)), 1, clock)
    return {"microseconds": timer.median(), "bytes": _memory("VmRSS") - program}


def two_ranks(clock: Clock, size: list[int], rounds: int) -> dict[str, list[float]]:
    """The slower rank's time for D̂ on lattices of their own, and on one of twice the length."""
    with teamwork(MPI.COMM_WORLD, (2, 1, 1, 1)) as team:
        double = [benchmark_operator(tuple(size)), benchmark_operator((2 * size[0], *size[1:]), team)]
        figures = {}
        for name, operators in (("double", double), ("single", [x.single for x in double])):
            timers = [Timer(x, 1, clock) for x in operators]
            times = [[team.largest(timer.one_round()) for timer in timers] for _ in range(rounds)]
            figures[name] = [statistics.median(column) for column in zip(*times, strict=True)]
    return figures


def _memory(entry: str) -> int:
    return 1024 * int(re.findall(rf"{entry}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    name, clock_name, *given = json.loads(sys.argv[1])
    answer = globals()[name](getattr(time, clock_name), *given)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
