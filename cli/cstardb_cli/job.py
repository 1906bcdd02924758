"""cstardb job …"""

from typing import Annotated

from typer import Argument

import cstardb
from cstardb_cli.options import AnyName, Db, JobNumber, Json, command_group
from cstardb_cli.output import note, print_fields, print_json, print_table

app = command_group("Follow jobs.")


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
    print_fields({name.replace("_", " "): value for name, value in vars(info).items() if name != "tasks"})
    print()
    rows = ((t.label, t.state, t.host, t.rank, t.seconds and f"{t.seconds:.1f}") for t in info.tasks)
    print_table(("task", "state", "host", "rank", "seconds"), rows)
    for task in info.tasks:
        if task.message:
            print(f"{task.label}: {task.message}")


@app.command()
def sync(
    job: Annotated[int | None, Argument(metavar="[JOB]", help="This job, even if it has ended.")] = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Ingest the waiting results of unfinished jobs, as after a killed `run`. This is safe to repeat.

    Example: cstardb job sync
    """
    with cstardb.Catalogue(db) as catalogue:
        jobs = catalogue.sync_jobs(job)
    _print_jobs(jobs, json, "No job is unfinished.")
    for info in jobs:
        if info.state == "failed":
            raise cstardb.JobFailedError(info)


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
            )
            for j in jobs
        )
        print_table(("job", "kind", "ensemble", "state", "done", "user", "started"), rows)
    else:
        note(if_none)
