"""cstardb run generate"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import cstardb
from cstardb_cli.launching import Backend, On, launch, with_options


class Integrator(StrEnum):
    OMF2 = "omf2"
    OMF4 = "omf4"


@with_options()
def generate(
    name: Annotated[str, Argument(metavar="NAME", help="The name of an ensemble.")],
    count: Annotated[
        int, Option(metavar="N", help="The number of configurations that each replica has in the end.")
    ] = 10,
    thermalise: Annotated[
        int | None, Option(metavar="TRAJECTORIES", help="The length of the thermalisation. Default: 100.")
    ] = None,
    every: Annotated[
        int | None, Option(metavar="TRAJECTORIES", help="The distance between configurations. Default: 10.")
    ] = None,
    replicas: Annotated[
        int | None,
        Option(
            metavar="N", help="Generate N replicas, named r1, r2, … Default: those generated so far, or one."
        ),
    ] = None,
    replica: Annotated[
        list[str] | None, Option(metavar="NAME", help="Generate the replica of this name. May be repeated.")
    ] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="unit|random|CONFIG",
            help="The first field. CONFIG names a configuration, such as r1n20. Default: unit.",
        ),
    ] = None,
    start_ensemble: Annotated[
        str | None, Option(metavar="NAME", help="Take the CONFIG of --start from this ensemble.")
    ] = None,
    length: Annotated[
        float | None, Option(metavar="TAU", help="The length of a trajectory. Default: 1.")
    ] = None,
    integrator: Annotated[
        Integrator | None,
        Option(metavar="omf2|omf4", help="The integrator, of second or fourth order. Default: omf4."),
    ] = None,
    steps: Annotated[
        int | None,
        Option(metavar="N", help="Integration steps in a trajectory. Default: tuned during thermalisation."),
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="S", help="The seed of all random numbers. Default: 0.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where the configurations go. Default: a folder in cstardb-configs."),
    ] = None,
    max_iterations: Annotated[
        int, Option(metavar="N", help="A solver that needs more iterations fails.")
    ] = 100_000,
    on: On = Backend.LOCAL,
    **options: Any,
) -> None:
    """Generate configurations by RHMC, or extend replicas with the settings that they began with.

    Example: cstardb run generate quenched --replica extra --count 2 --thermalise 10 --every 2
    """
    if replica and replicas is not None:
        raise cstardb.CstardbError("give either --replicas N or --replica NAME, not both")
    launch(
        cstardb.Catalogue.run_generate,
        name,
        f"Nothing to generate: each replica has at least {count}. A larger --count extends them.",
        count=count,
        thermalise=thermalise,
        every=every,
        replicas=replica or replicas,
        start=start,
        start_ensemble=start_ensemble,
        length=length,
        integrator=integrator and integrator.value,
        steps=steps,
        seed=seed,
        out=out,
        max_iterations=max_iterations,
        on=on,
        **options,
    )
