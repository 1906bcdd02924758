"""cstardb analyse"""

from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli.options import Configs, Db, Json, Name, Replicas
from cstardb_cli.output import note, print_json, print_table, warn


def analyse(
    name: Name,
    observables: Annotated[
        list[str] | None,
        Option(
            "--observable",
            metavar="X",
            help="plaquette_su3, plaquette_u1 or sign. May be repeated. Default: all.",
        ),
    ] = None,
    configs: Configs = None,
    replicas: Replicas = None,
    assume_positive: Annotated[
        bool, Option("--assume-positive", help="Take a missing or undetermined sign for +1.")
    ] = False,
    unweighted: Annotated[bool, Option("--unweighted", help="Take every weight for 1.")] = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Compute and store ⟨O·W⟩/⟨W⟩ on the thermalised configurations, with autocorrelation in the error.

    Example: cstardb analyse demo --observable plaquette_su3
    """
    with cstardb.Catalogue(db) as catalogue:
        analysis = catalogue.analyse(
            name,
            observables,
            configs=configs,
            replicas=replicas,
            assume_positive=assume_positive,
            unweighted=unweighted,
        )
    if json:
        shared = {"analysis": analysis.id, "weighting": analysis.weighting, "warnings": analysis.warnings}
        own = {
            x: {key: value for key, value in vars(e).items() if key != "obs"}
            for x, e in analysis.estimates.items()
        }
        print_json({x: numbers | shared for x, numbers in own.items()})
        note(_heading(analysis))
        warn(analysis.warnings)
    else:
        print_analysis(analysis)


def print_analysis(analysis: cstardb.Analysis) -> None:
    print(_heading(analysis))
    rows = (
        (
            name,
            cstardb.with_error(e.value, e.error),
            f"{e.value:.10g}",
            f"{e.error:.3g}",
            cstardb.with_error(e.tau_int, e.tau_int_error),
            e.n,
        )
        for name, e in analysis.estimates.items()
    )
    print_table(("observable", "result", "value", "error", "tau_int", "n"), rows)
    warn(analysis.warnings)


def _heading(analysis: cstardb.Analysis) -> str:
    return f"Analysis {analysis.id} of {analysis.ensemble}, {analysis.weighting}"
