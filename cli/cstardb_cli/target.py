"""cstardb target …"""

import re
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb_cli import ensemble
from cstardb_cli.options import AnyName, Db, Json, by_name, command_group
from cstardb_cli.output import note, print_json, print_table, say, warn

app = command_group("Define ensembles reweighted to other masses.")


@app.command()
def add(
    parent: Annotated[
        str, Argument(metavar="ENSEMBLE", help="The ensemble, or another target to start from.")
    ],
    name: Annotated[str, Argument(metavar="NAME", help="The name of the new target.")],
    kappa: Annotated[list[str] | None, Option(metavar="FLAVOUR=K", help="A new κ. May be repeated.")] = None,
    degree: Annotated[
        list[str] | None, Option(metavar="FLAVOUR=N", help="Another degree of the rational approximation.")
    ] = None,
    limits: Annotated[
        list[str] | None,
        Option(
            "--range", metavar="FLAVOUR=LOW,HIGH", help="Another range of |Q̂| for the rational approximation."
        ),
    ] = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Define a target, which is an ensemble reweighted to other quark masses.

    It shares its parent's configurations and cuts. Other commands take its name like that of an ensemble.

    Example: cstardb target add heavy heavier --kappa d=0.1299 --degree d=8 --range d=0.1,8
    """
    with cstardb.Catalogue(db) as catalogue:
        info = catalogue.add_target(
            parent,
            name,
            kappa=by_name("--kappa", kappa, float, "u=0.1302"),
            degree=by_name("--degree", degree, int, "u=8"),
            range=by_name("--range", limits, _numbers, "u=0.05,9"),
        )
    if json:
        print_json(info)
    else:
        say(
            f"Target {info.name} of {info.parent} is registered; `cstardb run reweight` computes its weights."
        )
    warn(info.warnings)


@app.command("list")
def list_targets(name: AnyName = None, db: Db = None, json: Json = False) -> None:
    """List the targets.

    Example: cstardb target list heavy
    """
    with cstardb.Catalogue(db) as catalogue:
        info = None if name is None else catalogue.ensemble(name)
        targets = [
            e
            for e in catalogue.ensembles()
            if e.parent and (not info or e.parent in (info.name, info.parent))
        ]
    if json:
        print_json(targets)
    elif targets:
        print_table(
            ("name", "parent", "kappa"), ((target.name, target.parent, target.kappas) for target in targets)
        )
    else:
        note("There are no targets yet; add one with `cstardb target add`.")


app.command(
    help="""Show the parameters of a target, and how complete its weights are.

    Example: cstardb target show heavy+RW
    """
)(ensemble.show)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in re.split("[,:]", text.strip("[]"))]
