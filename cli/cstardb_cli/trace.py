"""cstardb provenance, and cstardb sql"""

from collections.abc import Iterator
from itertools import groupby
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb.text.notation import and_more
from cstardb_cli.options import Configs, Db, Json, Replicas
from cstardb_cli.output import as_text, note, print_json, print_rows_as_json, print_table


def provenance(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="Trace all that is stored for this ensemble.")
    ] = None,
    analysis: Annotated[
        int | None, Option(metavar="ID", help="Trace this analysis. Default: the newest.")
    ] = None,
    configs: Configs = None,
    replicas: Replicas = None,
    limit: Annotated[
        int, Option(metavar="N", min=0, help="Files or results to print for each job; 0 for all.")
    ] = 10,
    db: Db = None,
    json: Json = False,
) -> None:
    """Print who made an analysis or the data of an ensemble, with which code and from which files.

    Example: cstardb provenance demo --configs 3
    """
    with cstardb.Catalogue(db) as catalogue:
        tree = catalogue.provenance(name, analysis=analysis, configs=configs, replicas=replicas)
    if json:
        print_json(tree)
    else:
        print_tree(tree, limit)


def sql(
    query: Annotated[str, Argument(metavar="QUERY", help="One SELECT statement.")],
    time_limit: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="Stop a query that takes longer. Default: 60, or 3 if it is recursive."
        ),
    ] = None,
    row_limit: Annotated[int, Option(metavar="N", help="Refuse an answer with more rows.")] = 5_000_000,
    db: Db = None,
    json: Json = False,
) -> None:
    """Run a read-only query. The views whose names start with v_ are the stable interface.

    Example: cstardb sql "SELECT replica, number, flavour FROM v_signs WHERE sign < 0"
    """
    with cstardb.Catalogue(db) as catalogue:
        rows = catalogue.sql(query, time_limit=time_limit, row_limit=row_limit)
    if json:
        print_rows_as_json(rows)
    elif rows:
        print_table(list(rows[0]), (list(row.values()) for row in rows))
    else:
        note("No rows.")


def print_tree(tree: cstardb.ProvenanceNode, limit: int) -> None:
    print("\n".join(_lines(tree, limit)))


def _lines(node: cstardb.ProvenanceNode, limit: int) -> Iterator[str]:
    yield node.label
    if "user" in node.details:
        about = node.details
        margin = "│ " if node.children else "  "
        when = as_text(about["created_at"])
        yield f"{margin}by {about['user']} on {about['host']} at {when}, cstardb {about['code_version']}"
        if node.kind not in ("import", "edit") and (
            settings := as_text(about["parameters"] | {"seed": about["seed"]})
        ):
            yield margin + settings
    children = []
    for kind, group in groupby(node.children, key=lambda child: child.kind):
        alike = list(group)
        if kind in ("file", "results") and 0 < limit < len(alike):
            alike[limit:] = [cstardb.ProvenanceNode("more", f"… {and_more(len(alike) - limit)}")]
        children += alike
    for child in children:
        first, rest = ("└─ ", "   ") if child is children[-1] else ("├─ ", "│  ")
        for position, line in enumerate(_lines(child, limit)):
            yield (rest if position else first) + line
