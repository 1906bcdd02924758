"""What the commands that launch a job share: their options, and how they report.

Each group of options is written as the parameters of a function. They carry the names of the API's
arguments, and are passed on as they are.
"""

import shlex
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cstardb
from cstardb_cli.options import Command, Configs, Db, Json, Replicas, sharing
from cstardb_cli.output import counted, note, print_json, warn
from cstardb_cli.progress import ProgressBar


class Backend(StrEnum):
    LOCAL = "local"
    SLURM = "slurm"
    FOLDER = "folder"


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
    split: Annotated[
        str | None,
        Option(metavar="T,L1,L2,L3", help="Divide each lattice over this many ranks in each direction."),
    ] = None,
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
    dry_run: Annotated[bool, Option("--dry-run", help="Print the script, and launch nothing.")] = False,
    ignore_memory: Annotated[
        bool, Option("--ignore-memory", help="Launch even if the job is not expected to fit.")
    ] = False,
    db: Db = None,
    json: Json = False,
) -> None: ...


def with_options(*groups: Callable[..., None]) -> Callable[[Command], Command]:
    return sharing(*groups, attempt_options)


def launch(
    method: Callable[..., cstardb.JobInfo | None],
    subject: str | int,
    if_nothing: str = "Nothing to compute: all of this is already in the catalogue. --again recomputes it.",
    /,
    *,
    db: str | None,
    json: bool,
    on: Backend | None,
    **arguments: Any,
) -> None:
    """`subject` is the name of an ensemble, or the number of a job."""
    remarks: list[str] = []

    def notify(remark: str) -> None:
        remarks.append(remark)
        warn([remark])

    with cstardb.Catalogue(db) as catalogue:
        try:
            with ProgressBar("computing") as progress:
                job = method(
                    catalogue, subject, on=on and on.value, progress=progress, notify=notify, **arguments
                )
        except KeyboardInterrupt:
            note("Interrupted. Finished configurations are stored, and running again computes the rest.")
            raise
        info = catalogue.ensemble(subject if isinstance(subject, str) else catalogue.job(subject).ensemble)
    if json:
        print_json({"computed": _configurations(job).count("done") if job else 0, "job": job})
    elif job:
        print(_outcome(job))
    else:
        print("Nothing to launch: the rest is already queued or running." if remarks else if_nothing)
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


def _outcome(job: cstardb.JobInfo) -> str:
    if job.script:
        return job.script.rstrip("\n")
    if job.state == "succeeded":
        return f"Job {job.id} succeeded: {counted(len(_configurations(job)), 'configuration')} computed and stored."
    waiting = counted(sum(state != "done" for state in _configurations(job)), "configuration")
    if job.backend == Backend.FOLDER:
        return (
            f"Job {job.id}, with {waiting}, is written to {job.folder}\n"
            "Carry that folder over, and run there: "
            f"mpiexec -n {job.ranks} python -m cstardb_compute {shlex.quote(Path(job.folder).name)} --configs-dir DIR\n"
            "Carry it back, and run: cstardb job ingest FOLDER"
        )
    known_as = f" as {job.backend} job {job.backend_id}" if job.backend_id else ""
    return f"Job {job.id}, with {waiting}, is {job.state}{known_as}. Follow it with: cstardb job sync --wait"
