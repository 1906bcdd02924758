"""cstardb run …"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import cstardb
from cstardb_cli.generate import generate
from cstardb_cli.launching import (
    SOLVER_OPTION,
    Backend,
    On,
    Solver,
    launch,
    launch_options,
    measurement_options,
    solver_options,
    with_options,
)
from cstardb_cli.options import Name, command_group

app = command_group("Launch jobs. Work that is finished, queued or running is not launched again.")
app.command()(generate)


class Method(StrEnum):
    FAST = "fast"
    PAPER = "paper"


class Dressing(StrEnum):
    COULOMB = "coulomb"
    STRING = "string"


@app.command()
@with_options(measurement_options, solver_options, launch_options)
def sign(
    name: Name,
    method: Annotated[
        Method,
        Option(
            metavar="fast|paper",
            help="The scan with a certificate, or that of the RC* paper (Bushnaq et al., LATTICE2021).",
        ),
    ] = Method.FAST,
    **options: Any,
) -> None:
    """Find the sign of the Pfaffian for every flavour on each configuration.

    Example: cstardb run sign demo --ranks 2
    """
    launch(cstardb.Catalogue.run_sign, name, method=method.value, **options)


@app.command()
@with_options(measurement_options, solver_options, launch_options)
def reweight(
    name: Name,
    sources: Annotated[
        int, Option(metavar="N", help="Random sources for each estimate. Stored sources count towards N.")
    ] = 8,
    steps: Annotated[
        int | None,
        Option(metavar="N", help="Divide each mass shift into N steps. Default: chosen from its size."),
    ] = None,
    **options: Any,
) -> None:
    """Compute the factors and signs that the weights of an ensemble or a target still lack.

    Example: cstardb run reweight heavy+RW --configs 1 --sources 5 --ranks 2
    """
    launch(cstardb.Catalogue.run_reweight, name, sources=sources, steps=steps, **options)


@app.command()
@with_options(measurement_options, solver_options, launch_options)
def spectrum(name: Name, **options: Any) -> None:
    """Find the ends of the spectrum of |Q̂|, to check the range of the rational approximations.

    Example: cstardb run spectrum heavy --configs 1-2
    """
    launch(cstardb.Catalogue.run_spectrum, name, **options)


@app.command()
@with_options(measurement_options, launch_options)
def flow(
    name: Name,
    step: Annotated[float, Option(metavar="EPS", help="The step of the RK3 integrator.")] = 0.02,
    t_max: Annotated[
        float | None,
        Option(
            metavar="T",
            help="Flow this far, in lattice units. Default: to 2, and on until safely past t0 and w0², as far as "
            "the box allows.",
        ),
    ] = None,
    every: Annotated[int, Option(metavar="N", help="Steps from one measurement to the next.")] = 10,
    **options: Any,
) -> None:
    """Measure action densities and the topological charge along the SU(3) and U(1) gradient flows.

    Example: cstardb run flow demo --step 0.02 --t-max 1.2 --every 5 --configs 1
    """
    launch(cstardb.Catalogue.run_flow, name, step=step, t_max=t_max, every=every, **options)


@app.command()
@with_options(measurement_options, solver_options, launch_options)
def mesons(
    name: Name,
    sources: Annotated[int, Option(metavar="N", help="Stochastic wall sources at each source time.")] = 4,
    dressing: Annotated[
        Dressing, Option(metavar="coulomb|string", help="How charged quarks are made gauge invariant.")
    ] = Dressing.COULOMB,
    x0: Annotated[
        str | None,
        Option(
            "--x0",
            metavar="TIME|random",
            help="The time slice of the sources, or several, as in 0,16,32. Default: 0, or T/4 with open "
            "boundaries, which allow only one.",
        ),
    ] = None,
    add: Annotated[
        bool, Option("--add", help="Keep all stored sources, and compute only those that are missing.")
    ] = False,
    **options: Any,
) -> None:
    """Measure the P and A0 correlators of all flavour pairs, at the masses of the ensemble or target.

    Example: cstardb run mesons heavy --sources 2 --dressing string --x0 0 --configs 1
    """
    times = x0 and [int(time) if time.isdecimal() else time for time in map(str.strip, x0.split(","))]
    launch(
        cstardb.Catalogue.run_mesons,
        name,
        sources=sources,
        dressing=dressing.value,
        x0=times,
        add=add,
        **options,
    )


@app.command()
@with_options(measurement_options, launch_options)
def program(
    name: Name,
    recipe: Annotated[
        Path, Argument(metavar="RECIPE.toml", help="Gives the command, and how to read its output.")
    ],
    **options: Any,
) -> None:
    """Run your own program once for each configuration, and store what it writes.

    Example: cstardb run program demo polyakov.toml --ranks 2
    """
    launch(cstardb.Catalogue.run_program, name, recipe=recipe, **options)


@app.command()
@with_options()
def missing(
    name: Name,
    recipes: Annotated[
        list[Path] | None,
        Option("--recipe", metavar="FILE", help="Also run this recipe where it is missing. May be repeated."),
    ] = None,
    solver: Annotated[Solver, SOLVER_OPTION] = Solver.AUTO,
    seed: Annotated[
        int | None,
        Option(metavar="S", help="The seed of all random numbers. Default: that of the existing results."),
    ] = None,
    on: On = Backend.LOCAL,
    **options: Any,
) -> None:
    """Launch the weights and each measurement that was begun, wherever `status` shows them as missing.

    The settings are those of the existing results. This is safe to repeat, for instance from cron.

    Example: cstardb run missing heavy --dry-run
    """
    options |= {"recipes": recipes or (), "solver": solver, "seed": seed, "on": on}
    launch(cstardb.Catalogue.run_missing, name, "Nothing to launch.", **options)
