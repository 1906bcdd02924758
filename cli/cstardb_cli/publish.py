"""cstardb tune, and cstardb report"""

from pathlib import Path
from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli import analysis_options as shared
from cstardb_cli.options import Configs, Db, Json, Names, Replicas, by_name
from cstardb_cli.output import as_text, print_json, print_table, warn


def tune(
    names: Names,
    phi: Annotated[
        list[str] | None,
        Option(metavar="PHI=VALUE", help="A goal. May be repeated. Default: the published line."),
    ] = None,
    configs: Configs = None,
    replicas: Replicas = None,
    assume_positive: shared.AssumePositive = False,
    unweighted: shared.Unweighted = False,
    windows: shared.Windows = None,
    dressing: shared.Dressing = None,
    sqrt_8t0_fm: shared.Sqrt8t0 = 0.415,
    tau_exp: shared.TauExp = None,
    slices: shared.Slices = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Propose the κ's at which linear fits of the φ's reach their goals. One name brings its targets along.

    Example: cstardb tune heavy --phi phi1=23
    """
    options = shared.for_the_api(locals())
    with cstardb.Catalogue(db) as catalogue:
        tuning = catalogue.tune(names, by_name("--phi", phi, float, "phi1=2.13"), **options)
    if json:
        print_json(tuning)
    else:
        print(f"For {as_text(tuning.goals)}, from {', '.join(tuning.analyses)}:")
        print_table(
            ("flavour", "kappa"),
            ((f, cstardb.with_error(k.value, k.error)) for f, k in tuning.kappas.items()),
        )
        print(tuning.command)
    warn(tuning.warnings)


def report(
    names: Names,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write. Required.")],
    configs: Configs = None,
    replicas: Replicas = None,
    assume_positive: shared.AssumePositive = False,
    unweighted: shared.Unweighted = False,
    windows: shared.Windows = None,
    dressing: shared.Dressing = None,
    sqrt_8t0_fm: shared.Sqrt8t0 = 0.415,
    tau_exp: shared.TauExp = None,
    slices: shared.Slices = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Write one HTML page, the tables as LaTeX, Markdown and CSV, and the figures as PDF and PNG.

    Example: cstardb report heavy heavy+RW --out report
    """
    options = shared.for_the_api(locals())
    with cstardb.Catalogue(db) as catalogue:
        page = catalogue.report(names, out, **options)
    if json:
        print_json({"page": page})
    else:
        print(f"The report is {page}")
