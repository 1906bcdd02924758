"""cstardb config …"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb.text.notation import some
from cstardb_cli.edits import Why, edit
from cstardb_cli.options import Configs, Db, Json, Name, Replicas, command_group
from cstardb_cli.output import counted, print_json, print_table, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Register, list, follow and remove gauge configurations.")

Folder = Annotated[Path, Argument(metavar="DIR", help="A folder of configurations.")]
Site = Annotated[str | None, Option("--at", metavar="SITE", help="The site where the folder is.")]


@app.command()
def add(
    name: Name,
    paths: Annotated[
        list[Path], Argument(metavar="PATH...", help="Configuration files, or folders of them.")
    ],
    replica: Annotated[
        str | None,
        Option("--replica", metavar="NAME", help="Their replica. Default: from the name of each file."),
    ] = None,
    number: Annotated[
        int | None,
        Option(
            "--number", metavar="N", help="The number of a single file. Default: from its name or contents."
        ),
    ] = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Check and register configurations in the format of openQCD, ILDG, SciDAC or NERSC.

    A name such as A1r1n12 or conf.0012 gives the replica and the number.
    Other files in a folder are passed over. If a file is refused, the rest are still stored.

    Example: cstardb config add demo cnfg/
    """
    try:
        with cstardb.Catalogue(db) as catalogue, ProgressBar("checking") as progress:
            registration = catalogue.add_configurations(
                name, paths, progress=progress, replica=replica, number=number
            )
    except cstardb.FilesRefusedError as error:
        _report(error.registration, json)
        raise
    _report(registration, json)


@app.command("list")
def list_configurations(
    name: Name, configs: Configs = None, replicas: Replicas = None, db: Db = None, json: Json = False
) -> None:
    """List the configurations of an ensemble, with a line for each copy of their files.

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
            *((copy.site, copy.fault or copy.confirmed_at or "never", copy.path) if copy else [None] * 3),
        )
        for c in chosen
        for copy in c.copies or [None]
    )
    print_table(
        (
            "replica",
            "number",
            "thermalised",
            "plaquette_su3",
            "plaquette_u1",
            "sha256",
            "site",
            "confirmed",
            "path",
        ),
        rows,
    )


@app.command()
def remove(
    name: Name,
    reason: Why,
    configs: Configs = None,
    replicas: Replicas = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Remove configurations, or a whole replica, from an ensemble and its targets. No file is touched.

    Example: cstardb config remove demo --configs 4 --replica demo-a --reason "the file is damaged"
    """
    edit(db, json, lambda x: x.remove_configurations(name, configs=configs, replicas=replicas, reason=reason))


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
    force: Annotated[
        bool, Option("--force", help="Also forget the last good copy of a configuration.")
    ] = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Forget the copies below a folder, for example after deleting them. Configurations and results stay.

    Example: cstardb config forget demo /scratch/demo --at cluster
    """
    with cstardb.Catalogue(db) as catalogue:
        outcome = catalogue.forget(name, folder, site=site, configs=configs, replicas=replicas, force=force)
    _report_places(outcome, json)


def _report_places(outcome: cstardb.Relocation, json: bool) -> None:
    if json:
        print_json(outcome)
        return
    print(f"{counted(len(outcome.found), 'path')} recorded, {len(outcome.forgotten)} forgotten.")
    if outcome.missing:
        print(f"Not in this folder: {some(outcome.missing)}")


def _report(registration: cstardb.Registration, json: bool) -> None:
    if json:
        print_json(registration)
    else:
        added, known, refused = map(len, (registration.added, registration.known, registration.refused))
        print(f"{added} added, {known} already known, {refused} refused.")
        if registration.new_replicas:
            print(f"New replicas: {', '.join(registration.new_replicas)}")
        if names := [Path(path).name for path in registration.passed_over]:
            print(f"Passed over, as copies or no numbered configurations: {some(names)}")
    warn(registration.warnings)


def _rounded(plaquette: float | None) -> str:
    return "" if plaquette is None else f"{plaquette:.8f}"
