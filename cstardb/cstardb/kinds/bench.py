"""The benchmarks. They run at once in processes of their own, as jobs do, and leave nothing in the catalogue."""

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import msgspec

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.jobs.attempt import read_split, require_valid_split, tasks_for_file
from cstardb.jobs.schedulers import logs
from cstardb.jobs.schedulers.local import start_ranks, worker_environment
from cstardb.kinds.measurement import require_supported_operator
from cstardb.options.declaration import one_of
from cstardb.options.jobs import Solving
from cstardb.physics import SIZE
from cstardb.records.jobs import DiracBenchmark, SolveBenchmark
from cstardb.storage import models
from cstardb.storage.database import Database
from cstardb.text.value_checks import COUNT
from cstardb_compute.schema.footprint import SolverChoice
from cstardb_compute.schema.job import Job, JobFolder
from cstardb_compute.schema.solve import SolveRequest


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


def bench_solve(
    database: Database,
    name: str,
    config: int,
    flavour: str,
    replica: str | None,
    solver: SolverChoice,
    split: str | Sequence[int] | None,
) -> SolveBenchmark:
    one_of(SolverChoice).check("the solver", solver)
    divisions = read_split(split)
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        require_supported_operator(ensemble)
        require_valid_split(ensemble, divisions)
        flavours = {f.name: f for f in ensemble.flavours}
        if flavour not in flavours:
            raise CstardbError(f"{name} has no flavour {flavour!r}; it has {', '.join(flavours) or 'none'}")
        chosen, *others = Selection.of([config], replica).apply(session, ensemble)
        if others:
            raise CstardbError(
                f"several replicas of {name} have a configuration {config}; choose one with --replica"
            )
        request = SolveRequest(
            Solving.max_iterations, flavours[flavour].operator.parameters, flavours[flavour].kappa
        )
        row = models.Task(
            number=1,
            label=chosen.label,
            configuration_id=chosen.configuration_id,
            request=msgspec.to_builtins(request),
        )
        tasks, simulation = tasks_for_file(session, ensemble, [row], site=None), ensemble.simulation
        job = Job("bench", "solve", name, simulation.lattice, simulation.groups, 0, tasks, divisions, solver)
    figures, has_compiled = _run(job, math.prod(divisions))
    return _run(job, math.prod(divisions))[0] if has_compiled else figures


def _run(job: Job, ranks: int) -> tuple[SolveBenchmark, bool]:
    """Also tells whether the times include that of compiling kernels."""
    with tempfile.TemporaryDirectory(prefix="cstardb-bench-") as path:
        folder = JobFolder(Path(path))
        folder.write_job(job)
        with folder.log_file.open("wb") as log:
            status = start_ranks(ranks, folder, log).wait()
        if not folder.finished_tasks():
            cause = logs.cause_of_death([folder.log_file], f"mpiexec ended with status {status}")
            raise CstardbError(f"the benchmark failed: {cause}")
        result, _ = folder.read_result(1)
        if result.error:
            raise CstardbError(f"the benchmark failed: {result.error}")
        return SolveBenchmark(**result.output), logs.tells_of_compiling(folder.log_file)
