"""cstardb run …"""

from enum import StrEnum
from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli import options
from cstardb_cli.output import print_json, warn
from cstardb_cli.progress import ProgressBar

app = options.command_group("Launch MPI jobs. Finished work is not computed again.")


class Method(StrEnum):
    FAST = "fast"
    PAPER = "paper"


class Backend(StrEnum):
    LOCAL = "local"


On = Annotated[Backend, Option(metavar="local", help="Where to run. A local run waits and ingests.")]


@app.command()
def sign(
    name: options.Name,
    configs: options.Configs = None,
    replicas: options.Replicas = None,
    method: Annotated[
        Method, Option(metavar="fast|paper", help="The certified scan, or the published recipe.")
    ] = Method.FAST,
    ranks: options.Ranks = 1,
    on: On = Backend.LOCAL,
    seed: options.Seed = 0,
    again: options.Again = False,
    max_iterations: options.MaxIterations = 1_000_000,
    work_dir: options.WorkDir = None,
    db: options.Db = None,
    json: options.Json = False,
) -> None:
    """Find the sign of the Pfaffian for every flavour on each configuration.

    Example: cstardb run sign demo --ranks 2
    """
    with cstardb.Catalogue(db) as catalogue:
        with ProgressBar("signs") as progress:
            job = catalogue.run_sign(
                name,
                configs=configs,
                replicas=replicas,
                method=method.value,
                ranks=ranks,
                seed=seed,
                again=again,
                max_iterations=max_iterations,
                work_dir=work_dir,
                progress=progress,
            )
        flavours = catalogue.ensemble(name).flavours
    _report(job, json)
    warn(
        f"{flavour.undetermined_signs} signs of {flavour.name} are undetermined; `v_signs.reason` says why"
        for flavour in flavours
        if flavour.undetermined_signs
    )


def _report(job: cstardb.JobInfo | None, json: bool) -> None:
    if json:
        print_json({"computed": len(job.tasks) if job else 0, "job": job})
    elif job:
        print(f"Job {job.id} {job.state}: {len(job.tasks)} configurations computed and stored.")
    else:
        print("Nothing to compute: all of this is already in the catalogue. --again recomputes it.")
