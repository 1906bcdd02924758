"""cstardb status and cstardb serve."""

from dataclasses import replace
from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli.options import AnyName, Db, Json
from cstardb_cli.output import note, print_json, print_table
from cstardb_cli.suggestions import with_db


def status(name: AnyName = None, db: Db = None, json: Json = False) -> None:
    """Count the configurations on which each kind of work is done, running, failed and missing.

    The last column is the command that fills the gap. `job sync` brings running jobs up to date first.

    Example: cstardb status demo
    """
    with cstardb.Catalogue(db) as catalogue:
        rows = [replace(x, command=x.command and with_db(x.command)) for x in catalogue.status(name)]
    if json:
        print_json(rows)
    elif rows:
        cells = (
            (x.ensemble, x.work, x.done, x.running, x.failed, x.missing, f"{x.core_hours:,.2f}", x.command)
            for x in rows
        )
        print_table(("ensemble", "work", "done", "running", "failed", "missing", "core hours", "next"), cells)
    else:
        note("There are no ensembles yet; add one with `cstardb ensemble add`.")


def serve(
    port: Annotated[
        int, Option(metavar="P", min=0, max=65535, help="The port. With 0, a free one is chosen.")
    ] = 8000,
    host: Annotated[str, Option(metavar="H", help="The address to listen on.")] = "127.0.0.1",
    allowed_hosts: Annotated[
        list[str] | None,
        Option(
            "--allow-host", metavar="NAME", help="A further name by which people reach it. May be repeated."
        ),
    ] = None,
    no_token: Annotated[
        bool, Option("--no-token", help="Let in all who reach the port. For a proxy that has its own login.")
    ] = False,
    db: Db = None,
) -> None:
    """Serve read-only web pages of the catalogue, until Ctrl-C.

    Open the URL that it prints. Its random token keeps the other users of the machine out.

    Example: cstardb serve --port 8000
    """
    cstardb.serve(db, port=port, host=host, allowed_hosts=allowed_hosts or (), token=not no_token)
