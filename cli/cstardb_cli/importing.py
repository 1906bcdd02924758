"""cstardb import …"""

from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

import cstardb
from cstardb_cli.options import Db, Json, Name, command_group
from cstardb_cli.output import print_json, print_table, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Bring in runs of openQ*D and openQCD, and tables.")

Again = Annotated[
    bool, Option("--again", help="Let values that differ from the stored ones become the current ones.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would be stored, and store nothing.")]


@app.command()
def run(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder that holds the inputs, logs and data.")],
    ensemble: Annotated[
        str, Option(metavar="NAME", help="The ensemble, which is created if it is new. Required.")
    ],
    flavours: Annotated[
        str | None, Option(metavar="u,d,c", help="Names for the flavours, in the order of the input.")
    ] = None,
    replicas: Annotated[
        list[str] | None, Option("--replica", metavar="RUN", help="Only this run. May be repeated.")
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="Leave out such files or folders. May be repeated.")
    ] = None,
    harmless: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="An unknown section or key that does not change the theory. May be repeated."
        ),
    ] = None,
    flow_labels: Annotated[
        str | None,
        Option(
            metavar="trajectory|configuration",
            help="What ms3 and ms5 records count, if the run does not tell.",
        ),
    ] = None,
    trajectories: Annotated[
        str | None,
        Option(metavar="FIRST:STEP", help="The trajectories that were saved, if the run does not tell."),
    ] = None,
    factors: Annotated[
        str | None,
        Option(metavar="TYPE:FLAVOUR,…", help="What the ms1 factors are, in place of its input and log."),
    ] = None,
    openqxd_version: Annotated[
        str | None, Option(metavar="1.0|1.1", help="The version of openQ*D, if no log tells it.")
    ] = None,
    again: Again = False,
    dry_run: DryRun = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Import a tree of runs, each as a replica. Importing again adds only what is new.

    Example: cstardb import run runs/Q1 --ensemble Q1 --flavours u,d,c
    """
    with cstardb.Catalogue(db) as catalogue, ProgressBar("checking") as progress:
        summary = catalogue.import_run(
            folder,
            ensemble,
            flavours=flavours,
            replicas=replicas,
            exclude=exclude,
            harmless=harmless,
            flow_labels=cast(Any, flow_labels),
            trajectories=trajectories,
            factors=factors,
            openqxd_version=cast(Any, openqxd_version),
            again=again,
            dry_run=dry_run,
            progress=progress,
        )
    _report(summary, folder.resolve(), json)


@app.command()
def table(
    name: Name,
    file: Annotated[Path, Argument(metavar="FILE", help="Text with any usual separator, or xlsx.")],
    replica: Annotated[
        str | None, Option(metavar="NAME", help="The replica of all rows, if no column gives it.")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave this column out. May be repeated.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet, if several hold a table.")] = None,
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="The decimal mark, if the numbers leave it open.")
    ] = None,
    again: Again = False,
    dry_run: DryRun = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Import the columns config, and perhaps replica, weight or ln_w, sign_<flavour> and observables.

    `weight` is the whole weight, sign included, and `ln_w` is ln |W|. Unknown configurations are created without files.

    Example: cstardb import table Q1 weights.csv
    """
    with cstardb.Catalogue(db) as catalogue:
        summary = catalogue.import_table(
            name,
            file,
            replica=replica,
            ignore=ignore,
            sheet=sheet,
            decimal=cast(Any, decimal),
            again=again,
            dry_run=dry_run,
        )
    _report(summary, file.parent, json)


def _report(summary: cstardb.ImportSummary, folder: Path, json: bool) -> None:
    if json:
        print_json(summary)
    else:
        state = (
            "Dry run, nothing is stored"
            if summary.dry_run
            else f"Import {summary.id}"
            if summary.id
            else "Nothing is new"
        )
        print(
            f"{state}: {summary.ensemble}, replica{'s' * (len(summary.replicas) > 1)} {', '.join(summary.replicas)}"
        )
        nouns = summary.added | summary.known
        print_table(
            ("", "new", "known"), ((x, summary.added.get(x, 0), summary.known.get(x, 0)) for x in nouns)
        )
        by_reason = defaultdict(list)
        for path, reason in summary.passed_over.items():
            by_reason[reason].append(path.removeprefix(f"{folder}/"))
        for reason, paths in by_reason.items():
            print(f"Passed over ({reason}):", *paths, sep="\n  ")
    warn(summary.warnings)
