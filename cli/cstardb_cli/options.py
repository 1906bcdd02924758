"""Arguments and options that several commands share."""

import inspect
from collections.abc import Callable
from typing import Annotated, TypeVar

from typer import Argument, Option, Typer

import cstardb
from cstardb_cli.suggestions import given_db

T = TypeVar("T")
Command = TypeVar("Command", bound=Callable[..., None])


def _remember_db(db: str | None) -> str | None:
    given_db.extend([db] if db else [])
    return db


Name = Annotated[str, Argument(metavar="NAME", help="The name of an ensemble or a target.")]
Names = Annotated[list[str], Argument(metavar="NAME...", help="Ensembles and targets.")]
AnyName = Annotated[str | None, Argument(metavar="[NAME]", help="Only this ensemble. Default: all.")]
JobNumber = Annotated[int, Argument(metavar="JOB", help="The number of a job.")]
Db = Annotated[
    str | None,
    Option(
        "--db",
        metavar="URL",
        callback=_remember_db,
        help="The catalogue: a URL or a SQLite file. Default: CSTARDB_URL, then ./cstardb.sqlite.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]
Force = Annotated[
    bool,
    Option(
        "--force", help="Also replace files that are no earlier output, but no catalogue or configuration."
    ),
]
Configs = Annotated[
    str | None, Option(metavar="NUMBERS", help="Configuration numbers, such as 1-8,12,20-40:2.")
]
Replicas = Annotated[
    list[str] | None, Option("--replica", metavar="NAME", help="Only this replica. May be repeated.")
]


def command_group(help: str) -> Typer:
    # Plain help keeps brackets as they are, and spares loading rich.
    return Typer(
        help=help,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def sharing(*groups: Callable[..., None]) -> Callable[[Command], Command]:
    """Puts the parameters of these functions in the place of a command's `**options`."""

    def extend(command: Command) -> Command:
        signature = inspect.signature(command)
        *own, _ = signature.parameters.values()
        shared = [p for group in groups for p in inspect.signature(group).parameters.values()]
        vars(command)["__signature__"] = signature.replace(parameters=[*own, *shared])
        return command

    return extend


def by_name(
    option: str, settings: list[str] | None, convert: Callable[[str], T], example: str
) -> dict[str, T]:
    """Reads the repeats of an option whose values are NAME=VALUE."""
    values = {}
    for setting in settings or ():
        name, _, text = map(str.strip, setting.rpartition("=") if "=" in setting else (setting, "", ""))
        if name in values:
            raise cstardb.CstardbError(f"{option} is given twice for {name}")
        try:
            values[name] = convert(text)
        except ValueError:
            raise cstardb.CstardbError(
                f"cannot read {option} {setting}: write it as {option} {example}"
            ) from None
    return values
