"""cstardb weights"""

import cstardb
from cstardb_cli.options import Configs, Db, Json, Name, Replicas
from cstardb_cli.output import print_json, print_table


def weights(
    name: Name, configs: Configs = None, replicas: Replicas = None, db: Db = None, json: Json = False
) -> None:
    """Show the weight of each configuration: which signs and factors entered, which did not, and why.

    Example: cstardb weights heavy+RW --configs 3 --replica demo-a
    """
    with cstardb.Catalogue(db) as catalogue:
        reports = catalogue.weights(name, configs=configs, replicas=replicas)
    if json:
        print_json(reports)
        return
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
    return cstardb.with_error(value, error) if error else f"{value:.10g}"
