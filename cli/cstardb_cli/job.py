"""cstardb job …"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import cstardb
from cstardb_cli.launching import SOLVER_OPTION, Backend, Solver, launch, with_options
from cstardb_cli.options import AnyName, Db, JobNumber, Json, command_group
from cstardb_cli.output import note, print_fields, print_json, print_table, say, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Follow, cancel and retry jobs.")

_UNFINISHED = ("queued", "running")


@app.command("list")
def list_jobs(
    name: AnyName = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """List the jobs, oldest first.

    Example: cstardb job list demo
    """
    with cstardb.Catalogue(db) as catalogue:
        _print_jobs(catalogue.jobs(name), json, "There are no jobs yet.")


@app.command()
def show(
    job: JobNumber,
    db: Db = None,
    json: Json = False,
) -> None:
    """Show a job and the state of each of its tasks.

    Example: cstardb job show 2
    """
    with cstardb.Catalogue(db) as catalogue:
        info = catalogue.job(job)
    if json:
        print_json(info)
        return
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


@app.command()
def sync(
    job: Annotated[int | None, Argument(metavar="[JOB]", help="This job, even if it has ended.")] = None,
    wait: Annotated[bool, Option("--wait", help="Go on until the jobs have ended.")] = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Check on unfinished jobs, and store the results that are ready. This is safe to repeat.

    Example: cstardb job sync --wait
    """
    with cstardb.Catalogue(db) as catalogue, ProgressBar("waiting") as progress:
        jobs = catalogue.sync_jobs(job, wait=wait, progress=progress, notify=note)
    _report(jobs, json)
    if wait:
        left = [f"job {j.id} is still {j.state}: {j.message}" for j in jobs if j.state in _UNFINISHED]
        if left and job is not None:
            raise cstardb.CstardbError(left[0])
        warn(left)


@app.command()
def ingest(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="The job's folder, wherever it now is.")],
    db: Db = None,
    json: Json = False,
) -> None:
    """Store the results in the folder of a job that was run elsewhere. This is safe to repeat.

    Example: cstardb job ingest cstardb-demo/cstardb-jobs/2-sign-*
    """
    with cstardb.Catalogue(db) as catalogue:
        info = catalogue.ingest_job(folder)
    if info.state in _UNFINISHED:
        note(f"job {info.id} is unfinished: run its folder again, or cancel and retry it")
    _report([info], json)


@app.command()
def cancel(
    job: JobNumber,
    force: Annotated[
        bool, Option("--force", help="Mark it as cancelled even if it cannot be reached from here.")
    ] = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Stop a job. Its finished configurations are kept, and `job retry` does the rest.

    Example: cstardb job cancel 2
    """
    with cstardb.Catalogue(db) as catalogue:
        info = catalogue.cancel_job(job, force=force)
    if json:
        print_json(info)
    elif info.state in _UNFINISHED:
        say(f"Job {info.id} has been told to stop. Follow it with: cstardb job sync --wait {info.id}")
    elif info.state == "cancelled":
        print(f"Job {info.id}: {info.message}.")
    else:
        print(f"Job {info.id} has already {info.state}.")


@app.command()
@with_options()
def retry(
    job: JobNumber,
    on: Annotated[Backend | None, Option(metavar="local|slurm|folder", help="Where to run.")] = None,
    solver: Annotated[Solver | None, SOLVER_OPTION] = None,
    recipe: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The recipe of a job of `run program`. Default: the file that you named for it.",
        ),
    ] = None,
    **options: Any,
) -> None:
    """Launch the missing and the failed tasks of a job that has ended.

    Options that you leave out keep the values of the last attempt.

    Example: cstardb job retry 2
    """
    launch(
        cstardb.Catalogue.retry_job,
        job,
        f"Job {job} has nothing left to do.",
        on=on,
        solver=solver,
        recipe=recipe,
        **options,
    )


@app.command()
def logs(
    job: JobNumber,
    tail: Annotated[int | None, Option(metavar="N", min=1, help="Only the last lines of each log.")] = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Print what the ranks of a job have printed, in all its attempts.

    Example: cstardb job logs 2 --tail 5
    """
    with cstardb.Catalogue(db) as catalogue:
        texts = catalogue.job_logs(job)
    texts = {path: "".join(text.splitlines(keepends=True)[-(tail or 0) :]) for path, text in texts.items()}
    if json:
        print_json(texts)
    elif texts:
        print("\n\n".join(f"==> {path} <==\n{text}".rstrip("\n") for path, text in texts.items()))
    else:
        note(f"Job {job} has no log yet.")


def _report(jobs: list[cstardb.JobInfo], json: bool) -> None:
    _print_jobs(jobs, json, "No job is unfinished.")
    failures = [
        str(cstardb.JobFailedError(info))
        for info in jobs
        if info.state == "failed" or any(task.state == "failed" for task in info.tasks)
    ]
    if failures:
        raise cstardb.CstardbError("\n".join(failures))


def _print_jobs(jobs: list[cstardb.JobInfo], json: bool, if_none: str) -> None:
    if json:
        print_json(jobs)
    elif jobs:
        rows = (
            (
                j.id,
                j.kind,
                j.ensemble,
                j.state,
                f"{sum(t.state == 'done' for t in j.tasks)}/{len(j.tasks)}",
                j.user,
                j.created_at,
                j.message,
            )
            for j in jobs
        )
        print_table(("job", "kind", "ensemble", "state", "done", "user", "started", "message"), rows)
    else:
        note(if_none)
