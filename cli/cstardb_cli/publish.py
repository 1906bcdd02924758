"""cstardb tune, and cstardb report"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cstardb
from cstardb_cli import analysis_options as shared
from cstardb_cli.options import Db, Force, Json, Names, by_name
from cstardb_cli.output import as_text, print_json, print_table, warn
from cstardb_cli.suggestions import with_db


@shared.with_options
def tune(
    names: Names,
    goals: Annotated[
        list[str] | None,
        Option(
            "--goal",
            metavar="X=VALUE",
            help="The goal of an observable or a formula. May be repeated. "
            "Default: the φ's of the RC* paper (Bushnaq et al., LATTICE2021).",
        ),
    ] = None,
    db: Db = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Propose the κ's at which linear fits of observables reach their goals.

    If you give only one name, the fits use that ensemble and its targets. More goals than κ's are met by least squares.

    Example: cstardb tune heavy --goal phi1=34
    """
    options = shared.for_the_api(options)
    with cstardb.Catalogue(db) as catalogue:
        tuning = catalogue.tune(names, by_name("--goal", goals, float, "phi1=2.13"), **options)
    if json:
        print_json(tuning)
    else:
        print(f"For {as_text(tuning.goals)}, from {', '.join(tuning.analyses)}:")
        print_table(
            ("flavour", "kappa"),
            ((f, cstardb.with_error(k.value, k.error)) for f, k in tuning.kappas.items()),
        )
        if tuning.p_value is not None:
            print(
                f"χ² = {tuning.chi2:.3g}, where {tuning.chi2_expected:.3g} is expected; p = {tuning.p_value:.2f}"
            )
        print(with_db(tuning.command))
    warn(tuning.warnings)


@shared.with_options
def report(
    names: Names,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    sign_config: Annotated[
        str | None,
        Option(
            metavar="N",
            help="The configuration in the two figures of the sign, such as 12 or r1n12. "
            "Default: the one with the most crossings.",
        ),
    ] = None,
    force: Force = False,
    db: Db = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Write one HTML page, the tables as LaTeX, Markdown and CSV, and the figures as PDF and PNG.

    Example: cstardb report heavy heavy+RW --out report
    """
    options = shared.for_the_api(options)
    with cstardb.Catalogue(db) as catalogue:
        page = catalogue.report(names, out, sign_config=sign_config, force=force, **options)
    if json:
        print_json({"page": page})
    else:
        print(f"The report is {page}")
