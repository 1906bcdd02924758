"""cstardb run …"""

from collections.abc import Callable
from enum import StrEnum
from typing import Annotated, Any

from typer import Option

import cstardb
from cstardb_cli import options
from cstardb_cli.output import counted, note, print_json, warn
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
    method: Annotated[
        Method, Option(metavar="fast|paper", help="The certified scan, or the published recipe.")
    ] = Method.FAST,
    configs: options.Configs = None,
    replicas: options.Replicas = None,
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
    _run(cstardb.Catalogue.run_sign, **locals())


@app.command()
def reweight(
    name: options.Name,
    sources: Annotated[
        int, Option(metavar="N", help="Sources for each estimate. A larger N adds to earlier ones.")
    ] = 8,
    steps: Annotated[
        int | None, Option(metavar="N", help="Steps of each mass shift. Default: by its size.")
    ] = None,
    configs: options.Configs = None,
    replicas: options.Replicas = None,
    ranks: options.Ranks = 1,
    on: On = Backend.LOCAL,
    seed: options.Seed = 0,
    again: options.Again = False,
    max_iterations: options.MaxIterations = 1_000_000,
    work_dir: options.WorkDir = None,
    db: options.Db = None,
    json: options.Json = False,
) -> None:
    """Compute the factors and signs that the weights of an ensemble or a target still lack.

    Example: cstardb run reweight demo+RW --configs 1-2 --sources 3 --ranks 2
    """
    _run(cstardb.Catalogue.run_reweight, **locals())


@app.command()
def spectrum(
    name: options.Name,
    configs: options.Configs = None,
    replicas: options.Replicas = None,
    ranks: options.Ranks = 1,
    on: On = Backend.LOCAL,
    seed: options.Seed = 0,
    again: options.Again = False,
    max_iterations: options.MaxIterations = 1_000_000,
    work_dir: options.WorkDir = None,
    db: options.Db = None,
    json: options.Json = False,
) -> None:
    """Find the ends of the spectrum of |Q̂|, to check the range of the rational approximations.

    Example: cstardb run spectrum demo --configs 1-2
    """
    _run(cstardb.Catalogue.run_spectrum, **locals())


def _run(
    launch: Callable[..., cstardb.JobInfo | None],
    name: str,
    db: str | None,
    json: bool,
    on: Backend,
    **arguments: Any,
) -> None:
    """The parameters of each command carry the names of the API's, so they are passed on as they are."""
    with cstardb.Catalogue(db) as catalogue:
        try:
            with ProgressBar("computing") as progress:
                job = launch(catalogue, name, progress=progress, **arguments)
        except KeyboardInterrupt:
            note("Interrupted. Finished configurations are stored, and running again computes the rest.")
            raise
        info = catalogue.ensemble(name)
    if json:
        print_json({"computed": len(job.tasks) if job else 0, "job": job})
    elif job:
        print(f"Job {job.id} {job.state}: {counted(len(job.tasks), 'configuration')} computed and stored.")
    else:
        print("Nothing to compute: all of this is already in the catalogue. --again recomputes it.")
    warn(
        f"{flavour.name} has {counted(flavour.undetermined_signs, 'undetermined sign')}; `v_signs.reason` says why"
        for flavour in info.flavours
        if flavour.undetermined_signs
    )
    warn(info.warnings)
