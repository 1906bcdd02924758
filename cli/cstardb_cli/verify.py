"""cstardb verify"""

from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli.options import AnyName, Db, Json
from cstardb_cli.output import counted, print_json, warn
from cstardb_cli.progress import ProgressBar


def verify(
    name: AnyName = None,
    quick: Annotated[
        bool, Option("--quick", help="Check the sizes of files, and not their checksums.")
    ] = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Recheck checksums, certificates, factors and the completeness of weights. A fault gives the exit status 1.

    Example: cstardb verify demo
    """
    with cstardb.Catalogue(db) as catalogue, ProgressBar("reading") as progress:
        found = catalogue.verify(name, quick=quick, progress=progress)
    if json:
        print_json(found)
    else:
        print(
            f"Checked {', '.join(f'{count} {noun}' for noun, count in found.checked.items()) or 'nothing'}."
        )
        for note in found.notes:
            print(f"Not checked: {note}")
        if not found.faults:
            print("No fault.")
    warn(found.warnings)
    if found.faults:
        raise cstardb.CstardbError("\n".join([f"{counted(len(found.faults), 'fault')}:", *found.faults]))
