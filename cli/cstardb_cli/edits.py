"""cstardb log, undo, tag, note, replica and flavour, and what all edits print."""

from collections.abc import Callable
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb_cli.options import AnyName, Configs, Db, Json, Name, Replicas, command_group
from cstardb_cli.output import as_text, note, print_json, print_table, say, warn

tag_app = command_group("Tag ensembles, to find them with `ensemble list --tag`.")
note_app = command_group("Write notes on ensembles and configurations.")
replica_app = command_group("Rename replicas.")
flavour_app = command_group("Rename flavours.")

Why = Annotated[str, Option("--reason", metavar="TEXT", help="Why. The log keeps it.")]
PerhapsWhy = Annotated[str | None, Option("--reason", metavar="TEXT", help="Why. The log keeps it.")]
Old = Annotated[str, Argument(metavar="OLD", help="The present name.")]
New = Annotated[str, Argument(metavar="NEW", help="The new name.")]
Tags = Annotated[list[str], Argument(metavar="TAG...", help="Any text without commas.")]


def edit(db: str | None, json: bool, change: Callable[[cstardb.Catalogue], cstardb.Edit]) -> None:
    with cstardb.Catalogue(db) as catalogue:
        outcome = change(catalogue)
    if json:
        print_json(outcome)
    elif outcome.id is None:
        print("There is nothing to change.")
    else:
        print("\n".join(outcome.changes))
        if outcome.stale_analyses:
            print(f"Analyses that are now stale: {', '.join(map(str, outcome.stale_analyses))}")
        say(
            f"This is entry {outcome.id} of the log; `cstardb undo {outcome.id} --reason TEXT` takes it back."
        )
    warn(outcome.warnings)


def log(name: AnyName = None, db: Db = None, json: Json = False) -> None:
    """List all that was done, oldest first, with who did it and why.

    Example: cstardb log demo
    """
    with cstardb.Catalogue(db) as catalogue:
        entries = catalogue.log(name)
    if json:
        print_json(entries)
    elif entries:
        rows = (
            (x.id, as_text(x.created_at), x.user, x.kind, x.ensemble, "; ".join(x.story)) for x in entries
        )
        print_table(("id", "when", "user", "kind", "ensemble", "what"), rows)
    else:
        note("The log is empty.")


def undo(
    entry: Annotated[int, Argument(metavar="ID", help="The number of an entry of the log.")],
    reason: Why,
    db: Db = None,
    json: Json = False,
) -> None:
    """Reverse an edit, a retraction, an import, an addition or an undo.

    Configurations that it created are removed. If later work rests on it, the refusal says which.

    Example: cstardb undo 12 --reason "the wrong table"
    """
    edit(db, json, lambda catalogue: catalogue.undo(entry, reason=reason))


@tag_app.command("add")
def add_tags(name: Name, tags: Tags, db: Db = None, json: Json = False) -> None:
    """Tag an ensemble or a target.

    Example: cstardb tag add demo test
    """
    edit(db, json, lambda catalogue: catalogue.add_tags(name, tags))


@tag_app.command("remove")
def remove_tags(name: Name, tags: Tags, db: Db = None, json: Json = False) -> None:
    """Take tags away.

    Example: cstardb tag remove demo test
    """
    edit(db, json, lambda catalogue: catalogue.remove_tags(name, tags))


@note_app.command("add")
def add_note(
    name: Name,
    text: Annotated[str, Argument(metavar="TEXT", help="The note.")],
    configs: Configs = None,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Write a note on an ensemble, or on some of its configurations. `ensemble show` prints the notes.

    Example: cstardb note add demo "the run was restarted here" --configs 4 --replica demo-a
    """
    edit(db, json, lambda catalogue: catalogue.add_note(name, text, configs=configs, replicas=replicas))


@replica_app.command("rename")
def rename_replica(
    name: Name, old: Old, new: New, reason: PerhapsWhy = None, db: Db = None, json: Json = False
) -> None:
    """Give a replica another name. Its files keep theirs, and files with the old name still join it.

    Example: cstardb replica rename demo demo-b second
    """
    edit(db, json, lambda catalogue: catalogue.rename_replica(name, old, new, reason=reason))


@flavour_app.command("rename")
def rename_flavour(
    name: Name, old: Old, new: New, reason: PerhapsWhy = None, db: Db = None, json: Json = False
) -> None:
    """Give a flavour another name, in the ensemble and in its targets.

    Example: cstardb flavour rename demo c charm
    """
    edit(db, json, lambda catalogue: catalogue.rename_flavour(name, old, new, reason=reason))
