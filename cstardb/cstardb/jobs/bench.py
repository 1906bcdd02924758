"""Benchmarks. They run in a process of their own, as jobs do."""

import json
import subprocess
import sys
from collections.abc import Sequence

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers.local import worker_environment
from cstardb.physics import SIZE
from cstardb.records.jobs import DiracBenchmark
from cstardb.text.value_checks import COUNT


def bench_dirac(size: Sequence[int], rhs: int, instructions: bool) -> DiracBenchmark:
    rhs = COUNT.check("the number of right-hand sides", rhs)
    request = json.dumps(
        {"size": SIZE.check("the size", list(size)), "rhs": rhs, "instructions": instructions}
    )
    command = [sys.executable, "-P", "-m", "cstardb_compute.bench", request]
    run = subprocess.run(command, capture_output=True, text=True, env=worker_environment(), check=False)
    if run.returncode:
        cause = run.stderr.strip().rpartition("\n")[2] or f"it ended with status {run.returncode}"
        raise CstardbError(f"the benchmark failed: {cause}")
    return DiracBenchmark(**json.loads(run.stdout))
