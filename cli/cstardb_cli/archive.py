"""cstardb archive …"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb_cli.options import Db, Force, Json, command_group
from cstardb_cli.output import counted, print_json, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Carry ensembles from one catalogue to another.")

_CHIEF_TABLES = ("configuration", "job", "result", "retraction")


@app.command()
def export(
    out: Annotated[Path, Option(metavar="FILE", help="The archive to write.")],
    names: Annotated[list[str] | None, Argument(metavar="[NAME]...", help="Ensembles. Default: all.")] = None,
    force: Force = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Write ensembles to one file, with their targets, results and provenance. The gauge fields stay where they are.

    Example: cstardb archive export heavy --out heavy.cstardb
    """
    with cstardb.Catalogue(db) as catalogue:
        archive = catalogue.export_archive(out, names, force=force)
    if json:
        print_json(archive)
    else:
        print(f"Wrote {', '.join(archive.ensembles)} to {archive.path}: {_summary(archive.rows)}.")


@app.command()
def merge(
    file: Annotated[Path, Argument(metavar="FILE", help="An archive of this or an earlier version.")],
    db: Db = None,
    json: Json = False,
) -> None:
    """Add the rows of an archive that the catalogue lacks. If the two conflict, nothing is stored.

    Example: cstardb archive merge heavy.cstardb
    """
    with cstardb.Catalogue(db) as catalogue, ProgressBar("Merging") as progress:
        outcome = catalogue.merge_archive(file, progress=progress)
    warn(outcome.repairs)
    names = ", ".join(outcome.ensembles)
    if json:
        print_json(outcome)
    elif outcome.added or outcome.updated:
        updated = f", and updated {counted(sum(outcome.updated.values()), 'row')}" * bool(outcome.updated)
        print(f"Merged {names}: added {_summary(outcome.added)}{updated}.")
        if outcome.computed_twice:
            print(
                f"Both sides had made {counted(outcome.computed_twice, 'result')}; the newer ones are current."
            )
    else:
        print(f"The catalogue already has all that the archive holds of {names}.")


def _summary(rows: dict[str, int]) -> str:
    chief = [counted(rows[table], table) for table in _CHIEF_TABLES if table in rows]
    return counted(sum(rows.values()), "row") + f" ({', '.join(chief)})" * bool(chief)
