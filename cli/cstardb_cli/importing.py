"""cstardb import …"""

from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

import cstardb
from cstardb_cli.options import Db, Json, Name, command_group
from cstardb_cli.output import print_json, print_table, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Bring in runs of openQ*D and openQCD, tables and correlators.")

Again = Annotated[
    bool, Option("--again", help="Let values that differ from the stored ones become the current ones.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would be stored, and store nothing.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet, if several hold a table.")]
DecimalMark = Annotated[
    str | None, Option(metavar="point|comma", help="The decimal mark, if the numbers leave it open.")
]


@app.command()
def run(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder that holds the inputs, logs and data.")],
    ensemble: Annotated[str, Option(metavar="NAME", help="The ensemble, which is created if it is new.")],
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
    weight: Annotated[
        list[str] | None, Option(metavar="A,B", help="The columns whose product is the weight.")
    ] = None,
    modulus: Annotated[
        bool, Option("--modulus", help="The weight lacks its sign, which the flavours' signs then give.")
    ] = False,
    observables: Annotated[
        list[str] | None,
        Option("--observable", metavar="COLUMN", help="It only looks like a weight. May be repeated."),
    ] = None,
    replace: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Use it even where its name is a measured built-in. May be repeated."),
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave this column out. May be repeated.")
    ] = None,
    create: Annotated[
        bool, Option("--create", help="Create unknown configurations, also beside ones that have files.")
    ] = False,
    sheet: Sheet = None,
    decimal: DecimalMark = None,
    again: Again = False,
    dry_run: DryRun = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Import the columns config, and perhaps replica, weight or ln_w, sign_<flavour> and observables.

    `weight` is the whole weight, sign included, and `ln_w` is ln |W|, which takes its sign from the flavours.

    Example: cstardb import table Q1 weights.csv
    """
    with cstardb.Catalogue(db) as catalogue:
        summary = catalogue.import_table(
            name,
            file,
            replica=replica,
            weight=weight,
            modulus=modulus,
            observables=observables,
            replace=replace,
            ignore=ignore,
            create=create,
            sheet=sheet,
            decimal=cast(Any, decimal),
            again=again,
            dry_run=dry_run,
        )
    _report(summary, file.parent, json)


@app.command()
def correlators(
    name: Name,
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="Tables, a text file for each configuration, HDF5 files, or folders of them.",
        ),
    ],
    correlator: Annotated[str, Option("--as", metavar="X", help="The name of the correlator.")],
    symmetry: Annotated[
        str | None, Option(metavar="even|odd|none", help="Its symmetry about T/2. Default: as the data show.")
    ] = None,
    flavours: Annotated[
        str | None, Option(metavar="u,d", help="Its two quarks, if it is to serve the built-in meson masses.")
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option("--label", metavar="KEY=VALUE", help="Such as smearing=gauss. May be repeated."),
    ] = None,
    source: Annotated[
        str | None,
        Option(metavar="LABEL", help="Keeps these values apart from other sources on a configuration."),
    ] = None,
    replica: Annotated[
        str | None, Option(metavar="NAME", help="The replica, if the files do not give it.")
    ] = None,
    x0: Annotated[
        str | None,
        Option(
            "--x0",
            metavar="N",
            help="The time of the source, if t counts from the lattice's origin. A list such as 0,16 has one for "
            "each source, and `source` takes their labels. 0 takes the times as they are.",
        ),
    ] = None,
    first_time: Annotated[
        int | None, Option(metavar="N", help="The time of the first value, if the file states no times.")
    ] = None,
    wrap: Annotated[
        str | None,
        Option(
            metavar="periodic|antiperiodic",
            help="With --x0: whether values change their sign across the end of the lattice, as baryons do.",
        ),
    ] = None,
    ignore_attributes: Annotated[
        list[str] | None,
        Option(
            "--ignore-attribute",
            metavar="NAME",
            help="An attribute that may differ between files. May be repeated.",
        ),
    ] = None,
    part: Annotated[
        str | None, Option(metavar="real|imag", help="The part of complex values to store.")
    ] = None,
    column: Annotated[
        str | None, Option(metavar="NAME", help="The column of values, if there are several.")
    ] = None,
    pattern: Annotated[
        str | None,
        Option(metavar="TEXT", help="The files' names, with {config}, {source}, {x0}, {replica} and *."),
    ] = None,
    dataset: Annotated[
        str | None,
        Option(metavar="PATH", help="The dataset in an HDF5 file. It may hold the same placeholders."),
    ] = None,
    numbers: Annotated[
        str | None,
        Option(
            metavar="NUMBERS|NAME",
            help="The configurations in the rows of an HDF5 array: such as 4-400:4, or a dataset or attribute.",
        ),
    ] = None,
    sheet: Sheet = None,
    decimal: DecimalMark = None,
    again: Again = False,
    dry_run: DryRun = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Import a correlator that another program has measured. Later imports add sources and configurations.

    A long table has the columns config, t and value, and perhaps replica and source. A wide table has the
    columns config, t0, t1 and so on. A file of one configuration has its number in its name.

    Example: cstardb import correlators Q1 pion.csv --as pion --symmetry even --label smearing=none
    """
    with cstardb.Catalogue(db) as catalogue, ProgressBar("reading") as progress:
        summary = catalogue.import_correlators(
            name,
            files,
            correlator,
            symmetry=cast(Any, symmetry),
            flavours=flavours,
            labels=_by_key(labels or []),
            source=source,
            replica=replica,
            x0=_source_times(x0),
            first_time=first_time,
            wrap=cast(Any, wrap),
            ignore_attributes=ignore_attributes,
            part=cast(Any, part),
            column=column,
            pattern=pattern,
            dataset=dataset,
            numbers=numbers,
            sheet=sheet,
            decimal=cast(Any, decimal),
            again=again,
            dry_run=dry_run,
            progress=progress,
        )
    _report(summary, files[0].absolute().parent, json)


def _source_times(text: str | None) -> Any:
    """What is no list of numbers is left for the library to judge."""
    try:
        times = [int(word) for word in (text or "").split(",")]
    except ValueError:
        return text
    return times if len(times) > 1 else times[0]


def _by_key(labels: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for label in labels:
        key, equals, value = map(str.strip, label.partition("="))
        if not equals:
            raise cstardb.CstardbError(f"--label takes KEY=VALUE, such as smearing=gauss, not {label!r}")
        if found.setdefault(key, value) != value:
            raise cstardb.CstardbError(f"the label {key} is given twice")
    return found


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
