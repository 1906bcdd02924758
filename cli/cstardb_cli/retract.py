"""cstardb retract …"""

from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb_cli.options import Db, JobNumber, Json, Name, Replicas, command_group
from cstardb_cli.output import counted, print_json

app = command_group("Withdraw wrong results. They stay in the catalogue, with who withdrew them and why.")

Reason = Annotated[str, Option(metavar="TEXT", help="Why.")]
Configs = Annotated[str, Option(metavar="NUMBERS", help="Configuration numbers, such as 3,7-9.")]
Flavour = Annotated[str | None, Option(metavar="NAME", help="Only this flavour.")]


@app.command()
def sign(
    name: Name,
    configs: Configs,
    reason: Reason,
    flavour: Flavour = None,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Retract signs. `run sign` then finds them afresh.

    Example: cstardb retract sign demo --configs 3 --replica demo-a --flavour u --reason "faulty node"
    """
    with cstardb.Catalogue(db) as catalogue:
        _report(
            catalogue.retract(
                name, "sign", configs=configs, reason=reason, replicas=replicas, flavour=flavour
            ),
            json,
        )


@app.command()
def factor(
    name: Name,
    configs: Configs,
    reason: Reason,
    flavour: Flavour = None,
    kind: Annotated[
        str | None, Option(metavar="KIND", help="Only this kind: eo, mass, rat or an imported type.")
    ] = None,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Retract reweighting factors. `run reweight` then computes them afresh.

    Example: cstardb retract factor heavy+RW --configs 3 --replica demo-a --kind mass --reason "faulty node"
    """
    with cstardb.Catalogue(db) as catalogue:
        outcome = catalogue.retract(
            name, "factor", configs=configs, reason=reason, replicas=replicas, flavour=flavour, kind=kind
        )
    _report(outcome, json)


@app.command()
def weight(
    name: Name, configs: Configs, reason: Reason, replicas: Replicas = None, db: Db = None, json: Json = False
) -> None:
    """Retract imported whole weights. Once all are gone, the ensemble's signs and factors count again.

    Example: cstardb retract weight Q1 --configs 1-6 --reason "of another target"
    """
    with cstardb.Catalogue(db) as catalogue:
        _report(catalogue.retract(name, "weight", configs=configs, reason=reason, replicas=replicas), json)


@app.command()
def measurement(
    name: Name,
    configs: Configs,
    reason: Reason,
    observable: Annotated[str | None, Option(metavar="X", help="Only this column.")] = None,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Retract values that came from a table.

    Example: cstardb retract measurement Q1 --configs 3 --observable pbp --reason "typing error"
    """
    with cstardb.Catalogue(db) as catalogue:
        outcome = catalogue.retract(
            name, "measurement", configs=configs, reason=reason, replicas=replicas, kind=observable
        )
    _report(outcome, json)


@app.command()
def correlator(
    name: Name,
    configs: Configs,
    correlator: Annotated[str, Option("--as", metavar="X", help="The name that it was imported as.")],
    reason: Reason,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Retract an imported correlator on some configurations, with all its sources.

    Example: cstardb retract correlator Q1 --as pion --configs 3 --reason "the solver did not converge"
    """
    with cstardb.Catalogue(db) as catalogue:
        outcome = catalogue.retract(
            name, "imported correlator", configs=configs, reason=reason, replicas=replicas, kind=correlator
        )
    _report(outcome, json)


@app.command("import")
def whole_import(
    number: Annotated[int, Argument(metavar="IMPORT", help="The number of an import, as in v_imports.")],
    reason: Reason,
    db: Db = None,
    json: Json = False,
) -> None:
    """Retract all results of an import. Its configurations and their history stay.

    Example: cstardb retract import 2 --reason "the wrong file"
    """
    with cstardb.Catalogue(db) as catalogue:
        _report(catalogue.retract_import(number, reason=reason), json)


@app.command()
def job(job: JobNumber, reason: Reason, db: Db = None, json: Json = False) -> None:
    """Retract all results of a job, and those that build on them. Rows that it superseded become current again.

    Example: cstardb retract job 2 --reason "wrong library version"
    """
    with cstardb.Catalogue(db) as catalogue:
        _report(catalogue.retract_job(job, reason=reason), json)


def _report(retraction: cstardb.Retraction, json: bool) -> None:
    if json:
        print_json(retraction)
        return
    dependent = f", {retraction.dependent_results} of them for building on the others" * bool(
        retraction.dependent_results
    )
    print(
        f"Retracted {counted(retraction.results, 'result')}{dependent}."
        if retraction.results or retraction.kept_results
        else "Already retracted."
    )
    if retraction.kept_results:
        print(f"Kept {counted(retraction.kept_results, 'result')} that another import has supplied too.")
    if retraction.stale_analyses:
        print(f"Stale analyses: {', '.join(map(str, retraction.stale_analyses))}")
