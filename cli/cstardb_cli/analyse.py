"""cstardb analyse, and cstardb analyses"""

from typing import Annotated, Any

from typer import Option

import cstardb
from cstardb_cli import analysis_options as shared
from cstardb_cli.options import AnyName, Db, Json, Name
from cstardb_cli.output import note, print_json, print_table, warn


@shared.with_options
def analyse(
    name: Name,
    observables: shared.Observables = None,
    jackknife: Annotated[
        int | None, Option(metavar="BIN", help="Also give the error of a jackknife with bins of this size.")
    ] = None,
    db: Db = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Compute and store ⟨O·W⟩/⟨W⟩ on the thermalised configurations, with autocorrelation in the error.

    Example: cstardb analyse demo --observable plaquette_su3
    """
    options = shared.for_the_api(options)
    with cstardb.Catalogue(db) as catalogue:
        analysis = catalogue.analyse(name, observables, jackknife=jackknife, **options)
    if json:
        common = {"analysis": analysis.id, "weighting": analysis.weighting, "warnings": analysis.warnings}
        own = {
            x: {key: value for key, value in vars(e).items() if key != "obs"}
            for x, e in analysis.estimates.items()
        }
        print_json({x: numbers | common for x, numbers in own.items()})
        note(_heading(analysis))
        warn(analysis.warnings)
    else:
        print_analysis(analysis)


def print_analysis(analysis: cstardb.Analysis) -> None:
    print(_heading(analysis))
    cells = [{"observable": name} | _cells(estimate) for name, estimate in analysis.estimates.items()]
    headings = [heading for heading in cells[0] if any(row[heading] for row in cells)]
    print_table(headings, ([row[heading] for heading in headings] for row in cells))
    for name, estimate in analysis.estimates.items():
        if estimate.formula not in (None, name):
            print(f"{name} = {estimate.formula}")
    if analysis.weighting != "unweighted" and any(
        e.parent_weighting == "unweighted" for e in analysis.estimates.values()
    ):
        print("The parent's own weights are incomplete or cancel, so its error is the unweighted one.")
    warn(analysis.warnings)


def _cells(estimate: cstardb.Estimate) -> dict[str, str]:
    share, ratio, fit = estimate.stochastic_share, estimate.error_ratio, estimate.fit or {}
    return {
        "result": cstardb.with_error(estimate.value, estimate.error),
        "value": f"{estimate.value:.10g}",
        "error": "unknown" if estimate.error is None else f"{estimate.error:.3g}",
        "systematic": "" if estimate.systematic_error is None else f"{estimate.systematic_error:.2g}",
        "jackknife error": "" if estimate.jackknife_error is None else f"{estimate.jackknife_error:.3g}",
        "tau_int": cstardb.with_error(estimate.tau_int, estimate.tau_int_error),
        "tau_exp": "" if estimate.tau_exp is None else f"{estimate.tau_exp:.3g}",
        "n": str(estimate.n),
        "effective n": f"{estimate.effective_n:.1f}",
        "stochastic share": "unknown" if share is None else f"{100 * share:.3g}%" if share else "",
        "error/parent's": "" if ratio is None else f"{ratio:.2f}",
        "window": "-".join(map(str, fit.get("window", ()))),
        "states": str(fit.get("states", "")),
        "χ²/expected": "" if fit.get("p_value") is None else f"{fit['chi2']:.2g}/{fit['chi2_expected']:.2g}",
        "p": "" if fit.get("p_value") is None else f"{fit['p_value']:.2f}",
    }


def _heading(analysis: cstardb.Analysis) -> str:
    number = f" {analysis.id}" if analysis.id else ""  # A reader's is not stored.
    return f"Analysis{number} of {analysis.ensemble}, {analysis.weighting}"


def analyses(name: AnyName = None, db: Db = None, json: Json = False) -> None:
    """List the stored analyses. One is stale if a row that it used has been retracted.

    Example: cstardb analyses demo
    """
    with cstardb.Catalogue(db) as catalogue:
        stored = catalogue.analyses(name)
    if json:
        print_json(stored)
    elif stored:
        rows = (
            (
                a.id,
                a.ensemble,
                a.weighting,
                "stale" if a.stale else "",
                observable,
                cstardb.with_error(*result),
                a.user,
                a.created_at,
            )
            for a in stored
            for observable, result in a.results.items()
        )
        print_table(
            ("analysis", "ensemble", "weighting", "state", "observable", "result", "user", "made"), rows
        )
    else:
        note("There are no analyses yet.")
