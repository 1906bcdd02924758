"""The entry point: it joins the commands, and turns every failure into one message."""

import errno
import io
import logging
import os
import signal
import sys
from collections import UserDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Annotated, Any

from typer import Exit, Option, Typer
from typer.core import TyperGroup

import cstardb
from cstardb.options.declaration import mark
from cstardb_cli.command import Command, Db, Group, Task
from cstardb_cli.output import note, suggest_db
from cstardb_cli.tasks import analysis, corrections, ensembles, inspection, jobs, sharing, start

DEBUG_VARIABLE = "CSTARDB_DEBUG"
TASKS = [module.TASK for module in (start, ensembles, jobs, analysis, inspection, corrections, sharing)]


class _OnDemand(UserDict[str, Any]):
    """Holds functions, and gives their results. To build all commands would take longer than to run most."""

    def __getitem__(self, name: str) -> Any:
        build: Callable[[], Any] = self.data[name]
        return build()


class _Menu(TyperGroup):
    """Lists its commands by task, each with the first sentence of its help."""

    def __init__(self, tasks: Sequence[Task] = TASKS, words: Sequence[str] = ("cstardb",), **settings: Any):
        super().__init__(**settings)
        self.tasks = tasks
        self.commands = _OnDemand(
            (name, cache(partial(_build, entry, [*words, name])))
            for task in tasks
            for name, entry in task.commands.items()
        )

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task in self.tasks:
            with formatter.section(task.heading):
                formatter.write_dl(
                    [
                        (name.ljust(width), entry.help.partition("\n")[0])
                        for name, entry in task.commands.items()
                    ]
                )


def _build(entry: Command | Group, words: list[str]) -> Any:
    if isinstance(entry, Command):
        return entry.for_typer(words)
    tasks = [Task("Commands", dict(entry.commands))]
    return _Menu(tasks, words, name=words[-1], help=entry.help, no_args_is_help=True, rich_markup_mode=None)


app = Typer(
    cls=_Menu,
    help="A catalogue of lattice QCD+QED ensembles, their weights and their analyses.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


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
    db: Annotated[str | None, Option(metavar="URL", help=mark(Db, str))] = None,
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    # --db may stand before or after the command. Given here, it becomes the default there.
    suggest_db(db)
    if db:
        os.environ["CSTARDB_URL"] = db


def main() -> None:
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
