"""The commands that look into the catalogue, and check it."""

from collections.abc import Iterator
from itertools import groupby
from types import NoneType
from typing import Annotated, Any

import cstardb
from cstardb import Catalogue
from cstardb.text.notation import and_more
from cstardb.text.value_checks import FROM_ZERO
from cstardb_cli.command import Command, Task
from cstardb_cli.output import as_text, counted, plain, print_rows, warn

_PLAIN_CELLS = {str, int, NoneType}


def _plain_rows(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """In place, since a copy of a long answer would take as long as its query."""
    for row in rows:
        for column, cell in row.items():
            if type(cell) not in _PLAIN_CELLS:
                row[column] = plain(cell)
    return rows


def print_tree(
    tree: cstardb.ProvenanceNode,
    *,
    limit: Annotated[int, "Files or results to print for each job; 0 for all."] = 10,
) -> None:
    print("\n".join(_lines(tree, FROM_ZERO.check("the limit", limit))))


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


def _print_log(entries: list[cstardb.LogEntry]) -> None:
    rows = (
        {
            "id": entry.id,
            "when": entry.created_at,
            "user": entry.user,
            "kind": entry.kind,
            "ensemble": entry.ensemble,
            "what": "; ".join(entry.story),
        }
        for entry in entries
    )
    print_rows(rows, "The log is empty.")


def _print_verification(found: cstardb.Verification) -> None:
    print(f"Checked {', '.join(f'{count} {noun}' for noun, count in found.checked.items()) or 'nothing'}.")
    for note in found.notes:
        print(f"Not checked: {note}")
    if not found.faults:
        print("No fault.")


def _fail_if_faulty(found: cstardb.Verification) -> None:
    warn(found.warnings)
    if found.faults:
        raise cstardb.CstardbError("\n".join([f"{counted(len(found.faults), 'fault')}:", *found.faults]))


TASK = Task(
    "Looking and checking",
    {
        "sql": Command(
            Catalogue.sql,
            lambda rows: print_rows(rows, "No rows."),
            '"SELECT replica, number, flavour FROM v_signs WHERE sign < 0"',
            as_json=_plain_rows,
        ),
        "serve": Command(cstardb.serve, lambda _: None, "--port 8000", as_json=None),
        "provenance": Command(Catalogue.provenance, print_tree, "demo --configs 3"),
        "log": Command(Catalogue.log, _print_log, "demo"),
        "verify": Command(
            Catalogue.verify, _print_verification, "demo", finish=_fail_if_faulty, progress="reading"
        ),
    },
)
