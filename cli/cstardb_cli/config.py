"""cstardb config …"""

from pathlib import Path
from typing import Annotated

from typer import Argument

import cstardb
from cstardb_cli.options import Configs, Db, Json, Name, Replicas, command_group
from cstardb_cli.output import print_json, print_table, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Register and list gauge configurations.")

_NAMED_IN_SUMMARY = 8


@app.command()
def add(
    name: Name,
    paths: Annotated[
        list[Path], Argument(metavar="PATH...", help="Exported configurations, or folders of them.")
    ],
    db: Db = None,
    json: Json = False,
) -> None:
    """Check and register files named <run>n<number>, which gives the replica and the number.

    Other files in a folder are passed over. If a file is refused, the rest are still stored.

    Example: cstardb config add demo cnfg/
    """
    try:
        with cstardb.Catalogue(db) as catalogue, ProgressBar("checking") as progress:
            registration = catalogue.add_configurations(name, paths, progress=progress)
    except cstardb.FilesRefusedError as error:
        _report(error.registration, json)
        raise
    _report(registration, json)


@app.command("list")
def list_configurations(
    name: Name, configs: Configs = None, replicas: Replicas = None, db: Db = None, json: Json = False
) -> None:
    """List the configurations of an ensemble.

    Example: cstardb config list demo --configs 1-3
    """
    with cstardb.Catalogue(db) as catalogue:
        chosen = catalogue.configurations(name, configs=configs, replicas=replicas)
    if json:
        print_json(chosen)
        return
    rows = (
        (
            c.replica,
            c.number,
            c.thermalised,
            _rounded(c.plaquette_su3),
            _rounded(c.plaquette_u1),
            c.sha256 and c.sha256[:12],
            c.path,
        )
        for c in chosen
    )
    print_table(("replica", "number", "thermalised", "plaquette_su3", "plaquette_u1", "sha256", "path"), rows)


def _report(registration: cstardb.Registration, json: bool) -> None:
    if json:
        print_json(registration)
    else:
        added, known, refused = map(len, (registration.added, registration.known, registration.refused))
        print(f"{added} added, {known} already known, {refused} refused.")
        if registration.new_replicas:
            print(f"New replicas: {', '.join(registration.new_replicas)}")
        if names := [Path(path).name for path in registration.passed_over]:
            more = f" and {len(names) - _NAMED_IN_SUMMARY} more" if len(names) > _NAMED_IN_SUMMARY else ""
            listed = ", ".join(names[:_NAMED_IN_SUMMARY])
            print(f"Passed over, as not named <run>n<number> without leading zeros: {listed}{more}")
    warn(registration.warnings)


def _rounded(plaquette: float | None) -> str:
    return "" if plaquette is None else f"{plaquette:.8f}"
