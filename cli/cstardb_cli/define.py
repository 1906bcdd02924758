"""cstardb define, and cstardb formulas"""

from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb_cli.options import Db, Json
from cstardb_cli.output import note, print_json, print_table


def define(
    name: Annotated[str, Argument(metavar="NAME", help="The name of the new observable.")],
    formula: Annotated[str | None, Argument(metavar="[FORMULA]", help="The formula, in quotes.")] = None,
    remove: Annotated[
        bool, Option("--remove", help="Remove the name, in place of giving a formula.")
    ] = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Store a formula under a name, which then is an observable of every ensemble.

    A name may be defined anew. Stored analyses keep the text that they used.

    Example: cstardb define m_pi_w0 "m_pi * w0"
    """
    if remove == (formula is not None):
        raise cstardb.CstardbError(
            'give either a formula or --remove, as in: cstardb define ratio "m_kpm / m_pi"'
        )
    with cstardb.Catalogue(db) as catalogue:
        before = next((own.text for own in catalogue.formulas() if own.name == name), None)
        catalogue.define(name, formula)
    text = formula and formula.strip()
    if json:
        print_json({"name": name, "text": text, "before": before})
    else:
        print(f"{name} is removed." if remove else f"{name} = {text}")
    if before not in (None, text):
        note(f"Until now, {name} was {before}")


def formulas(db: Db = None, json: Json = False) -> None:
    """List the formulas that have a name.

    Example: cstardb formulas
    """
    with cstardb.Catalogue(db) as catalogue:
        found = catalogue.formulas()
    if json:
        print_json(found)
    elif found:
        print_table(
            ("name", "formula", "user", "defined"), ((x.name, x.text, x.user, x.created_at) for x in found)
        )
    else:
        note("There are no formulas yet; `cstardb define` stores one.")
