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


class Dressing(StrEnum):
    COULOMB = "coulomb"
    STRING = "string"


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
    ranks: options.Ranks = None,
    split: options.Split = None,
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
    ranks: options.Ranks = None,
    split: options.Split = None,
    on: On = Backend.LOCAL,
    seed: options.Seed = 0,
    again: options.Again = False,
    max_iterations: options.MaxIterations = 1_000_000,
    work_dir: options.WorkDir = None,
    db: options.Db = None,
    json: options.Json = False,
) -> None:
    """Compute the factors and signs that the weights of an ensemble or a target still lack.

    Example: cstardb run reweight heavy+RW --configs 1-2 --sources 3 --ranks 2
    """
    _run(cstardb.Catalogue.run_reweight, **locals())


@app.command()
def spectrum(
    name: options.Name,
    configs: options.Configs = None,
    replicas: options.Replicas = None,
    ranks: options.Ranks = None,
    split: options.Split = None,
    on: On = Backend.LOCAL,
    seed: options.Seed = 0,
    again: options.Again = False,
    max_iterations: options.MaxIterations = 1_000_000,
    work_dir: options.WorkDir = None,
    db: options.Db = None,
    json: options.Json = False,
) -> None:
    """Find the ends of the spectrum of |Q̂|, to check the range of the rational approximations.

    Example: cstardb run spectrum heavy --configs 1-2
    """
    _run(cstardb.Catalogue.run_spectrum, **locals())


@app.command()
def flow(
    name: options.Name,
    step: Annotated[float, Option(metavar="EPS", help="The step of the RK3 integrator.")] = 0.02,
    t_max: Annotated[float, Option(metavar="T", help="Flow at least this far, in lattice units.")] = 2.0,
    every: Annotated[int, Option(metavar="N", help="Steps from one measurement to the next.")] = 10,
    configs: options.Configs = None,
    replicas: options.Replicas = None,
    ranks: options.Ranks = None,
    split: options.Split = None,
    on: On = Backend.LOCAL,
    seed: options.Seed = 0,
    again: options.Again = False,
    work_dir: options.WorkDir = None,
    db: options.Db = None,
    json: options.Json = False,
) -> None:
    """Measure action densities and the topological charge along the SU(3) and U(1) gradient flows.

    Example: cstardb run flow demo --step 0.02 --t-max 1.2 --every 5 --configs 1-5
    """
    _run(cstardb.Catalogue.run_flow, **locals())


@app.command()
def mesons(
    name: options.Name,
    sources: Annotated[int, Option(metavar="N", help="Stochastic wall sources for each configuration.")] = 4,
    dressing: Annotated[
        Dressing, Option(metavar="coulomb|string", help="How charged quarks are made gauge invariant.")
    ] = Dressing.COULOMB,
    x0: Annotated[str, Option("--x0", metavar="TIME|random", help="The time slice of the sources.")] = "0",
    configs: options.Configs = None,
    replicas: options.Replicas = None,
    ranks: options.Ranks = None,
    split: options.Split = None,
    on: On = Backend.LOCAL,
    seed: options.Seed = 0,
    again: options.Again = False,
    max_iterations: options.MaxIterations = 1_000_000,
    work_dir: options.WorkDir = None,
    db: options.Db = None,
    json: options.Json = False,
) -> None:
    """Measure the P and A0 correlators of all flavour pairs, at the masses of the ensemble or target.

    Example: cstardb run mesons heavy --sources 2 --dressing string --x0 0 --configs 1
    """
    arguments: dict[str, Any] = locals() | {"x0": int(x0) if x0.isdecimal() else x0}
    _run(cstardb.Catalogue.run_mesons, **arguments)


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
