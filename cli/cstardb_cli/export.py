"""cstardb export …"""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Option

import cstardb
from cstardb_cli import analysis_options as shared
from cstardb_cli.options import Configs, Db, Force, Json, Name, Replicas, command_group
from cstardb_cli.output import print_json, warn
from cstardb_cli.progress import ProgressBar

app = command_group("Write tables, results, weights and configurations for other programs.")

OutFile = Annotated[Path, Option("--out", metavar="FILE", help="The file to write.")]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]


@app.command()
def table(
    name: Name,
    out: OutFile,
    view: Annotated[
        str | None,
        Option(
            "--view",
            metavar="VIEW",
            help="Write the rows of this view instead, such as flow, factors or imported_correlators.",
        ),
    ] = None,
    configs: Configs = None,
    replicas: Replicas = None,
    force: Force = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Write the weight, signs, plaquettes and imported values of each configuration as CSV or xlsx.

    Example: cstardb export table demo --out demo.csv
    """
    with cstardb.Catalogue(db) as catalogue:
        written = catalogue.export_table(
            name, out, view=view, configs=configs, replicas=replicas, force=force
        )
    _report(written, json)


@app.command()
@shared.with_options
def results(
    name: Name,
    out: OutFile,
    observables: shared.Observables = None,
    force: Force = False,
    db: Db = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Analyse, and write the results as pyerrors JSON, with their fluctuations.

    A name that ends in .xlsx gives a workbook of the values and errors.

    Example: cstardb export results demo --out demo.json.gz --observable plaquette_su3
    """
    options = shared.for_the_api(options)
    with cstardb.Catalogue(db) as catalogue:
        _report(catalogue.export_results(name, out, observables, force=force, **options), json)


@app.command()
def weights(
    name: Name,
    out: OutFolder,
    layout: Annotated[str, Option(metavar="2.0|1.6", help="The version of openQCD's format.")] = "2.0",
    configs: Configs = None,
    replicas: Replicas = None,
    assume_positive: shared.AssumePositive = False,
    force: Force = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Write the weights of the thermalised configurations as pyerrors JSON, and as ms1 files with CSV signs.

    Example: cstardb export weights demo --out weights
    """
    with cstardb.Catalogue(db) as catalogue:
        written = catalogue.export_weights(
            name,
            out,
            layout=cast(Any, layout),
            configs=configs,
            replicas=replicas,
            assume_positive=assume_positive,
            force=force,
        )
    _report(written, json)


@app.command("configs")
def configurations(
    name: Name,
    format: Annotated[str, Option("--format", metavar="openqcd|ildg|nersc", help="The format to write.")],
    out: OutFolder,
    configs: Configs = None,
    replicas: Replicas = None,
    force: Force = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Convert configurations to another format. Each file is read back, and recorded in the provenance.

    The same command again writes only what is missing.

    Example: cstardb export configs demo --format ildg --out ildg --configs 1-2
    """
    with cstardb.Catalogue(db) as catalogue, ProgressBar("converting") as progress:
        written = catalogue.export_configurations(
            name,
            out,
            cast(Any, format.lower()),
            configs=configs,
            replicas=replicas,
            force=force,
            progress=progress,
        )
    _report(written, json)


def _report(export: cstardb.Export, json: bool) -> None:
    if json:
        print_json(export)
    else:
        print(*(f"Wrote {file}" for file in export.files), sep="\n")
    warn(export.warnings)
