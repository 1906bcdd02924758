"""The commands that launch and follow jobs."""

import shlex
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

import cstardb
from cstardb import Catalogue
from cstardb.api.jobs import JobMethods
from cstardb_cli.command import Command, Group, Task
from cstardb_cli.output import counted, note, plain, print_fields, print_rows, print_table, say, warn, with_db
from cstardb_cli.tasks.ensembles import NO_ENSEMBLES

_UNFINISHED = ("queued", "running")

_ALL_STORED = "Nothing to compute: all of this is already in the catalogue. --again recomputes it."
_ALL_HELD = "Nothing to launch: the rest is already queued or running."
_IF_NOTHING = {
    "run_generate": "Nothing to generate: each replica has at least {count}. A larger --count extends them.",
    "run_missing": "Nothing to launch.",
    "retry_job": "Job {job_id} has nothing left to do.",
}


class _Launch(NamedTuple):
    outcome: cstardb.JobInfo | list[cstardb.JobInfo] | None
    if_nothing: str
    warnings: list[str]

    @property
    def jobs(self) -> list[cstardb.JobInfo]:
        return [self.outcome] if isinstance(self.outcome, cstardb.JobInfo) else self.outcome or []


def _launching(method: Callable[..., cstardb.JobInfo | list[cstardb.JobInfo] | None]) -> Command:
    @wraps(method)
    def launch(catalogue: Catalogue, **arguments: Any) -> _Launch:
        remarks: list[str] = []

        def notify(remark: str) -> None:
            remarks.append(remark)
            warn([remark])

        try:
            outcome = method(catalogue, **arguments, notify=notify)
        except KeyboardInterrupt:
            arguments["progress"].close()
            note("Interrupted. Finished configurations are stored, and running again computes the rest.")
            raise
        name = arguments["name"] if "name" in arguments else catalogue.job(arguments["job_id"]).ensemble
        warnings = [warning for warning in _warnings(catalogue.ensemble(name)) if warning not in remarks]
        if remarks and outcome is None:
            return _Launch(outcome, _ALL_HELD, warnings)
        return _Launch(outcome, _IF_NOTHING.get(method.__name__, _ALL_STORED).format_map(arguments), warnings)

    example = vars(method)["options"].example
    return Command(launch, _print_launch, example, _launch_as_json, progress="computing")


def _warnings(info: cstardb.EnsembleInfo) -> list[str]:
    of_signs = (
        f"{flavour.name} has {counted(flavour.undetermined_signs, 'undetermined sign')}; `v_signs.reason` says why"
        for flavour in info.flavours
        if flavour.undetermined_signs
    )
    return [*of_signs, *info.warnings]


def _launch_as_json(launch: _Launch) -> dict[str, object]:
    computed = sum(_configurations(job).count("done") for job in launch.jobs)
    return {
        "computed": computed,
        "jobs" if isinstance(launch.outcome, list) else "job": plain(launch.outcome),
    }


def _print_launch(launch: _Launch) -> None:
    if not launch.jobs:
        print(launch.if_nothing)
    for job in launch.jobs:
        say(_outcome(job))
        if job.script:
            note(_cost(job))


def _configurations(job: cstardb.JobInfo) -> list[str]:
    """The state of each. A task that thermalises gives none."""
    return [
        task.state for task in job.tasks if not task.label.rstrip("0123456789").endswith(".thermalising.")
    ]


def _cost(job: cstardb.JobInfo) -> str:
    if not (estimate := job.estimate):
        return "No finished task tells what this job costs. Run a few configurations first, with the same solver."
    lines = [
        f"About {_hours(estimate.core_hours)} for {counted(len(job.tasks), 'task')}, "
        f"judged by {counted(estimate.from_tasks, 'finished task')}."
    ]
    for option, hours in (("--sources", estimate.for_each_source), ("--steps", estimate.for_each_step)):
        if hours:
            lines.append(f"Raising {option} by one adds {_hours(hours)}.")
    if estimate.unmeasured:
        lines.append(f"This leaves out what no task has done yet: {', '.join(estimate.unmeasured)}.")
    return "\n".join(lines)


def _hours(hours: float) -> str:
    """To two digits, and never with an exponent."""
    return f"{Decimal(f'{hours:.2g}'):,f} core hours"


def _outcome(job: cstardb.JobInfo) -> str:
    if job.script:
        return job.script.rstrip("\n")
    if job.state == "succeeded":
        return f"Job {job.id} succeeded: {counted(len(_configurations(job)), 'configuration')} computed and stored."
    waiting = counted(sum(state != "done" for state in _configurations(job)), "configuration")
    if job.backend == "folder":
        folder = shlex.quote(Path(job.folder).name)
        start = f"mpiexec -n {job.ranks} python -m cstardb_compute {folder}"
        start = f"bash {folder}/job.sh" if job.kind == "program" else start
        return (
            f"Job {job.id}, with {waiting}, is written to {job.folder}\n"
            f"Carry that folder over, and run there: {start} --configs-dir DIR\n"
            "Carry it back, and run: cstardb job ingest FOLDER"
        )
    known_as = f" as {job.backend} job {job.backend_id}" if job.backend_id else ""
    return f"Job {job.id}, with {waiting}, is {job.state}{known_as}. Follow it with: cstardb job sync --wait"


def _print_jobs(jobs: list[cstardb.JobInfo], if_none: str) -> None:
    rows = (
        {
            "job": job.id,
            "kind": job.kind,
            "ensemble": job.ensemble,
            "state": job.state,
            "done": f"{sum(task.state == 'done' for task in job.tasks)}/{len(job.tasks)}",
            "user": job.user,
            "started": job.created_at,
            "message": job.message,
        }
        for job in jobs
    )
    print_rows(rows, if_none)


def _print_job(info: cstardb.JobInfo) -> None:
    fields = {name.replace("_", " "): value for name, value in vars(info).items() if name != "tasks"}
    earlier = fields.pop("earlier attempts")
    print_fields(fields | {f"attempt {number}": ending for number, ending in enumerate(earlier, 1)})
    print()
    rows = (
        (
            t.label,
            t.state,
            t.host,
            t.rank,
            *(x and f"{x:.1f}" for x in (t.seconds, t.solver_seconds)),
            t.iterations,
        )
        for t in info.tasks
    )
    print_table(("task", "state", "host", "rank", "seconds", "in solvers", "iterations"), rows)
    for task in info.tasks:
        if task.message:
            print(f"{task.label}: {task.message}")


@wraps(Catalogue.sync_jobs)
def _sync(catalogue: Catalogue, **arguments: Any) -> list[cstardb.JobInfo]:
    return catalogue.sync_jobs(**arguments, notify=note)


@wraps(Catalogue.ingest_job)
def _ingest(catalogue: Catalogue, folder: str) -> list[cstardb.JobInfo]:
    job = catalogue.ingest_job(folder)
    if job.state in _UNFINISHED:
        note(f"job {job.id} is unfinished: run its folder again, or cancel and retry it")
    return [job]


def _print_synced(jobs: list[cstardb.JobInfo]) -> None:
    _print_jobs(jobs, "No job is unfinished.")


def _fail_if_failed(jobs: list[cstardb.JobInfo]) -> None:
    failures = [
        str(cstardb.JobFailedError(job))
        for job in jobs
        if job.state == "failed" or any(task.state == "failed" for task in job.tasks)
    ]
    if failures:
        raise cstardb.CstardbError("\n".join(failures))


def _finish_sync(jobs: list[cstardb.JobInfo], job_id: int | None, wait: bool) -> None:
    _fail_if_failed(jobs)
    if wait:
        left = [
            f"job {job.id} is still {job.state}: {job.message}" for job in jobs if job.state in _UNFINISHED
        ]
        if left and job_id is not None:
            raise cstardb.CstardbError(left[0])
        warn(left)


def _print_cancelled(job: cstardb.JobInfo) -> None:
    if job.state in _UNFINISHED:
        say(f"Job {job.id} has been told to stop. Follow it with: cstardb job sync --wait {job.id}")
    elif job.state == "cancelled":
        print(f"Job {job.id}: {job.message}.")
    else:
        print(f"Job {job.id} has already {job.state}.")


def _print_logs(texts: dict[str, str], job_id: int) -> None:
    if texts:
        print("\n\n".join(f"==> {path} <==\n{text}".rstrip("\n") for path, text in texts.items()))
    else:
        note(f"Job {job_id} has no log yet.")


@wraps(Catalogue.status)
def _status(catalogue: Catalogue, name: str | None) -> list[cstardb.WorkStatus]:
    return [replace(row, command=row.command and with_db(row.command)) for row in catalogue.status(name)]


def _print_status(status: list[cstardb.WorkStatus]) -> None:
    rows = (
        {
            "ensemble": row.ensemble,
            "work": row.work,
            "done": row.done,
            "running": row.running,
            "failed": row.failed,
            "missing": row.missing,
            "core hours": f"{row.core_hours:,.2f}",
            "next": row.command,
        }
        for row in status
    )
    print_rows(rows, NO_ENSEMBLES)


def _print_dirac_benchmark(result: cstardb.DiracBenchmark, instructions: bool) -> None:
    columns = 4 if instructions else 3
    rows = (
        ("double", f"{result.double_us:.4f}", result.double_lanes, result.double_vector_fma),
        ("single", f"{result.single_us:.4f}", result.single_lanes, result.single_vector_fma),
    )
    headings = ("precision", "µs per site", f"lanes on {result.cpu}", "vector FMAs")
    print_table(headings[:columns], (row[:columns] for row in rows))


def _print_solve_benchmark(result: cstardb.SolveBenchmark) -> None:
    row = (f"{result.setup_s:.3f}", f"{result.solve_s:.3f}", result.iterations, f"{result.residual:.1e}")
    print_table(("set-up in s", "solve in s", "iterations", "residual"), [row])


_RUN = {
    name.removeprefix("run_"): _launching(method)
    for name, method in vars(JobMethods).items()
    if name.startswith("run_")
}
_JOB = {
    "list": Command(Catalogue.jobs, lambda jobs: _print_jobs(jobs, "There are no jobs yet."), "demo"),
    "show": Command(Catalogue.job, _print_job, "2"),
    "sync": Command(_sync, _print_synced, "--wait", finish=_finish_sync, progress="waiting"),
    "ingest": Command(_ingest, _print_synced, "cstardb-demo/cstardb-jobs/2-sign-*", finish=_fail_if_failed),
    "cancel": Command(Catalogue.cancel_job, _print_cancelled, "2"),
    "retry": _launching(Catalogue.retry_job),
    "logs": Command(Catalogue.job_logs, _print_logs, "2 --tail 5"),
}
_BENCH = {
    "dirac": Command(cstardb.bench_dirac, _print_dirac_benchmark, "--size 8,4,8,8 --instructions"),
    "solve": Command(
        Catalogue.bench_solve, _print_solve_benchmark, "heavy --config 1 --flavour u --replica demo-a"
    ),
}

TASK = Task(
    "Computing",
    {
        "run": Group("Launch jobs for the work that is not yet done or queued.", _RUN),
        "job": Group("Follow, cancel and retry jobs.", _JOB),
        "status": Command(_status, _print_status, "demo"),
        "bench": Group("Measure speed.", _BENCH),
    },
)
