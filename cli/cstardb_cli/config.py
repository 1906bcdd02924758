"""cstardb config …"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb_cli.options import Configs, Db, Json, Name, Replicas, command_group
from cstardb_cli.output import counted, print_json, print_table, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Register, list and follow gauge configurations.")

_NAMED_IN_SUMMARY = 8

Folder = Annotated[Path, Argument(metavar="DIR", help="A folder of configurations.")]
Site = Annotated[str | None, Option("--at", metavar="SITE", help="The site where the folder is.")]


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


@app.command()
def relocate(
    name: Name,
    folder: Folder,
    site: Site = None,
    unchecked: Annotated[
        bool,
        Option("--unchecked", help="Do not read the folder, which is at another site. Jobs check each file."),
    ] = False,
    configs: Configs = None,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Record that the files were moved or copied to this folder, after comparing their checksums.

    Example: cstardb config relocate demo /scratch/demo --at cluster --unchecked
    """
    with cstardb.Catalogue(db) as catalogue, ProgressBar("checking") as progress:
        outcome = catalogue.relocate(
            name,
            folder,
            site=site,
            unchecked=unchecked,
            configs=configs,
            replicas=replicas,
            progress=progress,
        )
    _report_places(outcome, json)


@app.command()
def forget(
    name: Name,
    folder: Folder,
    site: Site = None,
    configs: Configs = None,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Forget the copies below a folder, for example after deleting them. Configurations and results stay.

    Example: cstardb config forget demo /scratch/demo --at cluster
    """
    with cstardb.Catalogue(db) as catalogue:
        _report_places(catalogue.forget(name, folder, site=site, configs=configs, replicas=replicas), json)


def _report_places(outcome: cstardb.Relocation, json: bool) -> None:
    if json:
        print_json(outcome)
        return
    print(f"{counted(len(outcome.found), 'path')} recorded, {len(outcome.forgotten)} forgotten.")
    if outcome.missing:
        print(f"Not in this folder: {_some(outcome.missing)}")


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED_IN_SUMMARY} more" if len(names) > _NAMED_IN_SUMMARY else ""
    return ", ".join(names[:_NAMED_IN_SUMMARY]) + more


def _report(registration: cstardb.Registration, json: bool) -> None:
    if json:
        print_json(registration)
    else:
        added, known, refused = map(len, (registration.added, registration.known, registration.refused))
        print(f"{added} added, {known} already known, {refused} refused.")
        if registration.new_replicas:
            print(f"New replicas: {', '.join(registration.new_replicas)}")
        if names := [Path(path).name for path in registration.passed_over]:
            print(f"Passed over, as not named <run>n<number> without leading zeros: {_some(names)}")
    warn(registration.warnings)


def _rounded(plaquette: float | None) -> str:
    return "" if plaquette is None else f"{plaquette:.8f}"
