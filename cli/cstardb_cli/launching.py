"""What the commands that launch a job share: their options, and how they report.

Each group of options is written as the parameters of a function. They carry the names of the API's
arguments, and are passed on as they are.
"""

import shlex
from collections.abc import Callable
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cstardb
from cstardb_cli.options import Command, Configs, Db, Json, Replicas, sharing
from cstardb_cli.output import counted, note, print_json, say, warn
from cstardb_cli.progress import ProgressBar


class Backend(StrEnum):
    LOCAL = "local"
    SLURM = "slurm"
    FOLDER = "folder"


class Solver(StrEnum):
    AUTO = "auto"
    CG = "cg"
    MULTIGRID = "multigrid"


SOLVER_OPTION = Option(
    metavar="auto|cg|multigrid", help="auto turns from CG to multigrid where that is faster."
)

Split = Annotated[
    str | None,
    Option(metavar="T,L1,L2,L3", help="Divide each lattice over this many ranks in each direction."),
]

On = Annotated[
    Backend,
    Option(
        metavar="local|slurm|folder",
        help="Run on this machine, submit to Slurm, or write a job folder to carry away.",
    ),
]


def measurement_options(
    configs: Configs = None,
    replicas: Replicas = None,
    again: Annotated[
        bool, Option("--again", help="Recompute finished work. The new rows become the current ones.")
    ] = False,
) -> None: ...


def solver_options(
    max_iterations: Annotated[
        int, Option(metavar="N", help="A solver that needs more iterations fails.")
    ] = 1_000_000,
    solver: Annotated[Solver, SOLVER_OPTION] = Solver.AUTO,
) -> None: ...


def launch_options(
    seed: Annotated[int, Option(metavar="S", help="The seed of all random numbers.")] = 0,
    on: On = Backend.LOCAL,
) -> None: ...


def attempt_options(
    ranks: Annotated[
        int | None,
        Option(metavar="N", help="The number of MPI ranks. Default: one, or as many as --split needs."),
    ] = None,
    split: Split = None,
    site: Annotated[
        str | None,
        Option(
            metavar="FILE|NAME",
            help="The cluster's profile. Default for Slurm: CSTARDB_SITE, then the one named default.",
        ),
    ] = None,
    work_dir: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Where job folders go. Default: the profile's, CSTARDB_WORK, then cstardb-jobs beside a SQLite "
            "file or here.",
        ),
    ] = None,
    dry_run: Annotated[
        bool,
        Option("--dry-run", help="Print the script and an estimate of the core hours, and launch nothing."),
    ] = False,
    ignore_memory: Annotated[
        bool, Option("--ignore-memory", help="Launch even if the job is not expected to fit.")
    ] = False,
    db: Db = None,
    json: Json = False,
) -> None: ...


def with_options(*groups: Callable[..., None]) -> Callable[[Command], Command]:
    return sharing(*groups, attempt_options)


def launch(
    method: Callable[..., cstardb.JobInfo | list[cstardb.JobInfo] | None],
    subject: str | int,
    if_nothing: str = "Nothing to compute: all of this is already in the catalogue. --again recomputes it.",
    /,
    *,
    db: str | None,
    json: bool,
    **arguments: Any,
) -> None:
    """`subject` is the name of an ensemble, or the number of a job."""
    remarks: list[str] = []
    arguments = {name: x.value if isinstance(x, StrEnum) else x for name, x in arguments.items()}

    def notify(remark: str) -> None:
        remarks.append(remark)
        warn([remark])

    with cstardb.Catalogue(db) as catalogue:
        try:
            with ProgressBar("computing") as progress:
                outcome = method(catalogue, subject, progress=progress, notify=notify, **arguments)
        except KeyboardInterrupt:
            note("Interrupted. Finished configurations are stored, and running again computes the rest.")
            raise
        info = catalogue.ensemble(subject if isinstance(subject, str) else catalogue.job(subject).ensemble)
    jobs = outcome if isinstance(outcome, list) else list(filter(None, [outcome]))
    if json:
        computed = sum(_configurations(job).count("done") for job in jobs)
        print_json({"computed": computed, "jobs" if isinstance(outcome, list) else "job": outcome})
    elif not jobs:
        is_held = remarks and not isinstance(outcome, list)
        print("Nothing to launch: the rest is already queued or running." if is_held else if_nothing)
    for job in () if json else jobs:
        say(_outcome(job))
        if job.script:
            note(_cost(job))
    warn(
        f"{flavour.name} has {counted(flavour.undetermined_signs, 'undetermined sign')}; `v_signs.reason` says why"
        for flavour in info.flavours
        if flavour.undetermined_signs
    )
    warn(warning for warning in info.warnings if warning not in remarks)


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
    if job.backend == Backend.FOLDER:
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
