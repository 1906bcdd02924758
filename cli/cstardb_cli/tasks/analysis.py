"""The commands that give weights, means, masses and tuned κ's."""

from typing import Annotated

import cstardb
from cstardb import Catalogue, with_error
from cstardb.api.results import FormulaName, FormulaText
from cstardb.text.notation import with_unit
from cstardb_cli.command import Command, Task
from cstardb_cli.output import as_text, note, plain, print_rows, print_table, warn, with_db

_BRIEF_COLUMNS = ("observable", "result", "jackknife error", "tau_int", "n", "effective n", "window", "p")


def print_analysis(
    analysis: cstardb.Analysis,
    *,
    wide: Annotated[
        bool, "Also print the parts of the errors, the noise of the weights and the fits' χ²."
    ] = False,
) -> None:
    print(_heading(analysis))
    rows = [_cells(name, estimate) for name, estimate in analysis.estimates.items()]
    columns = rows[0] if wide else _BRIEF_COLUMNS
    filled = [column for column in columns if any(row[column] for row in rows)]
    print_table(filled, ([row[column] for column in filled] for row in rows))
    for name, estimate in analysis.estimates.items():
        if estimate.formula not in (None, name):
            print(f"{name} = {estimate.formula}")
    has_unweighted_parent = any(e.parent_weighting == "unweighted" for e in analysis.estimates.values())
    if wide and has_unweighted_parent and analysis.weighting != "unweighted":
        print("The parent's own weights are incomplete or cancel, so its error is the unweighted one.")


def _cells(name: str, estimate: cstardb.Estimate) -> dict[str, str]:
    share, fit = estimate.stochastic_share, estimate.fit or {}
    return {
        "observable": name,
        "result": with_unit(name, estimate.value, estimate.error),
        "value": f"{estimate.value:.10g}",
        "error": _formatted(estimate.error, ".3g") or "unknown",
        "systematic": _formatted(estimate.systematic_error, ".2g"),
        "jackknife error": _formatted(estimate.jackknife_error, ".3g"),
        "tau_int": with_error(estimate.tau_int, estimate.tau_int_error),
        "tau_exp": _formatted(estimate.tau_exp, ".3g"),
        "n": str(estimate.n),
        "effective n": _formatted(estimate.effective_n, ".1f"),
        "stochastic share": f"{100 * share:.3g}%" if share else "",
        "error/parent's": _formatted(estimate.error_ratio, ".2f"),
        "window": "-".join(map(str, fit.get("window", ()))),
        "states": str(fit.get("states", "")),
        "χ²/expected": "" if fit.get("p_value") is None else f"{fit['chi2']:.2g}/{fit['chi2_expected']:.2g}",
        "p": _formatted(fit.get("p_value"), ".2f"),
    }


def _formatted(number: float | None, specification: str) -> str:
    return "" if number is None else format(number, specification)


def _heading(analysis: cstardb.Analysis) -> str:
    number = f" {analysis.id}" if analysis.id else ""  # A reader's is not stored.
    return f"Analysis{number} of {analysis.ensemble}, {analysis.weighting}"


def _analysis_as_json(analysis: cstardb.Analysis) -> dict[str, object]:
    common = {"analysis": analysis.id, "weighting": analysis.weighting, "warnings": analysis.warnings}
    return {name: plain(estimate) | plain(common) for name, estimate in analysis.estimates.items()}


def _finish_analysis(analysis: cstardb.Analysis, json: bool) -> None:
    if json:
        note(_heading(analysis))
    warn(analysis.warnings)


def _print_analyses(analyses: list[cstardb.StoredAnalysis]) -> None:
    rows = (
        {
            "analysis": analysis.id,
            "ensemble": analysis.ensemble,
            "weighting": analysis.weighting,
            "state": "stale" if analysis.stale else "",
            "observable": observable,
            "result": with_unit(observable, *result),
            "user": analysis.user,
            "made": analysis.created_at,
        }
        for analysis in analyses
        for observable, result in analysis.results.items()
    )
    print_rows(rows, "There are no analyses yet.")


def _print_weights(reports: list[cstardb.WeightInfo]) -> None:
    for report in reports:
        sign, ln_w = _number("sign", report.sign, None), _number("factor", report.ln_w, report.ln_w_error)
        print(f"{report.replica}n{report.number}: sign {sign or 'incomplete'}, ln W {ln_w or 'incomplete'}")
        rows = (
            (
                e.flavour,
                e.kind,
                _number(e.kind, e.value, e.error),
                e.sources,
                e.job,
                "yes" if e.entered else f"no: {e.why_not}",
            )
            for e in report.entries
        )
        print_table(("flavour", "kind", "sign or ln W", "sources", "job", "entered"), rows)
        print()


def _number(kind: str, value: float | None, error: float | None) -> str:
    if value is None:
        return ""
    if kind == "sign":
        return f"{value:+.0f}"
    return with_error(value, error) if error else f"{value:.10g}"


def _define(
    catalogue: Catalogue,
    name: FormulaName,
    formula: FormulaText = None,
    *,
    remove: Annotated[bool, "Remove the name, in place of giving a formula."] = False,
) -> dict[str, str | None]:
    if remove == (formula is not None):
        raise cstardb.CstardbError(
            'give either a formula or --remove, as in: cstardb define ratio "m_kpm / m_pi"'
        )
    before = next((own.text for own in catalogue.formulas() if own.name == name), None)
    catalogue.define(name, formula)
    text = formula and formula.strip()
    if before not in (None, text):
        note(f"Until now, {name} was {before}")
    return {"name": name, "text": text, "before": before}


def _print_definition(definition: dict[str, str | None], name: str, remove: bool) -> None:
    print(f"{name} is removed." if remove else f"{name} = {definition['text']}")


def _print_formulas(formulas: list[cstardb.Formula]) -> None:
    print_rows(
        ({"name": x.name, "formula": x.text, "user": x.user, "defined": x.created_at} for x in formulas),
        "There are no formulas yet; `cstardb define` stores one.",
    )


def _print_tuning(tuning: cstardb.Tuning) -> None:
    print(f"For {as_text(tuning.goals)}, from {', '.join(tuning.analyses)}:")
    print_rows({"flavour": name, "kappa": with_error(k.value, k.error)} for name, k in tuning.kappas.items())
    if tuning.p_value is not None:
        print(
            f"χ² = {tuning.chi2:.3g}, where {tuning.chi2_expected:.3g} is expected; p = {tuning.p_value:.2f}"
        )
    print(with_db(tuning.command))


TASK = Task(
    "Analysing",
    {
        "analyse": Command(
            Catalogue.analyse,
            print_analysis,
            "demo --observable plaquette_su3",
            _analysis_as_json,
            _finish_analysis,
        ),
        "analyses": Command(Catalogue.analyses, _print_analyses, "demo"),
        "weights": Command(Catalogue.weights, _print_weights, "heavy+RW --configs 3 --replica demo-a"),
        "define": Command(_define, _print_definition, 'm_pi_w0 "m_pi * w0"', help_of=Catalogue.define),
        "formulas": Command(Catalogue.formulas, _print_formulas),
        "tune": Command(Catalogue.tune, _print_tuning, "heavy --goal phi1=34"),
    },
)
