"""The entry point: it joins the commands, and turns every failure into one message."""

import errno
import io
import logging
import os
import signal
import sys
from contextlib import suppress
from typing import Annotated

from typer import Exit, Option

import cstardb
from cstardb_cli import (
    analyse,
    archive,
    bench,
    config,
    define,
    demo,
    edits,
    ensemble,
    export,
    importing,
    job,
    overview,
    publish,
    qcdml,
    retract,
    run,
    target,
    trace,
    verify,
    weights,
)
from cstardb_cli import db as database
from cstardb_cli.options import Db, command_group
from cstardb_cli.output import note
from cstardb_cli.suggestions import given_db

DEBUG_VARIABLE = "CSTARDB_DEBUG"

app = command_group("A catalogue of lattice QCD+QED ensembles, their weights and their analyses.")


class _Notes(logging.Handler):
    """What the library has to say while it works, such as that it is compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


logging.getLogger("cstardb").addHandler(_Notes())


def _print_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"cstardb {metadata.version('cstardb')}")
        raise Exit


@app.callback()
def before_any_command(
    db: Db = None,
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    # --db may stand before or after the command. Given here, it becomes the default there.
    if db:
        os.environ["CSTARDB_URL"] = db


def init(db: Db = None) -> None:
    """Create the catalogue. One that is already there is left as it is.

    Example: cstardb init
    """
    with cstardb.Catalogue.create(db) as catalogue:
        print(f"The catalogue is ready at {catalogue.location}")


for command in (
    demo.demo,
    init,
    analyse.analyse,
    analyse.analyses,
    define.define,
    define.formulas,
    weights.weights,
    publish.tune,
    publish.report,
    trace.provenance,
    trace.sql,
    verify.verify,
    overview.status,
    overview.serve,
    edits.log,
    edits.undo,
):
    app.command()(command)
export.app.command()(qcdml.qcdml)
for group in (ensemble, config, importing, target, run, job, retract, export, archive, database, bench):
    app.add_typer(group.app, name="import" if group is importing else group.__name__.rpartition(".")[2])
for name in ("replica", "flavour", "tag", "note"):
    app.add_typer(getattr(edits, f"{name}_app"), name=name)


def main() -> None:
    given_db.clear()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # A terminated command stops its job and keeps what is finished, as on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        try:
            app(prog_name="cstardb")
        finally:
            _flush_output()
    except Exception as error:
        if os.environ.get(DEBUG_VARIABLE):
            raise
        note(f"error: {_in_words(error)}")
        sys.exit(1)


def _flush_output() -> None:
    """Python would do it at its exit, and answer a full disk with a traceback."""
    try:
        sys.stdout.flush()
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()
        if not isinstance(error, BrokenPipeError):
            raise


def _in_words(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return f"the disk is full: {error}"
    if isinstance(error, cstardb.CstardbError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "this needs more memory than the machine or `ulimit -v` allows; ask for less at a time"
    return f"unexpected {type(error).__name__}: {error} ({DEBUG_VARIABLE}=1 shows where)"
