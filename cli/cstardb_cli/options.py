"""Arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Argument, Option, Typer

import cstardb

T = TypeVar("T")

Name = Annotated[str, Argument(metavar="NAME", help="The name of an ensemble or a target.")]
Names = Annotated[list[str], Argument(metavar="NAME...", help="Ensembles and targets.")]
AnyName = Annotated[str | None, Argument(metavar="[NAME]", help="Only those of this ensemble.")]
JobNumber = Annotated[int, Argument(metavar="JOB", help="The number of a job.")]
Db = Annotated[
    str | None,
    Option(
        "--db",
        metavar="URL",
        help="The catalogue: a URL or a SQLite file. Default: CSTARDB_URL, then ./cstardb.sqlite.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]
Configs = Annotated[
    str | None, Option(metavar="NUMBERS", help="Configuration numbers, such as 1-8,12,20-40:2.")
]
Replicas = Annotated[
    list[str] | None, Option("--replica", metavar="NAME", help="Only this replica. May be repeated.")
]
Ranks = Annotated[
    int | None,
    Option(
        metavar="N",
        help="MPI ranks, which share the configurations out. Default: as many as one lattice takes.",
    ),
]
Split = Annotated[
    str | None,
    Option(metavar="T,L1,L2,L3", help="Divide each lattice over this many ranks in each direction."),
]
Seed = Annotated[int, Option(metavar="S", help="The seed of all random numbers.")]
Again = Annotated[
    bool, Option("--again", help="Recompute finished work. The new rows become the current ones.")
]
MaxIterations = Annotated[int, Option(metavar="N", help="A solver that needs more iterations fails.")]
WorkDir = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="Where job folders go. Default: CSTARDB_WORK, then cstardb-jobs beside a SQLite file or here.",
    ),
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


def by_name(
    option: str, settings: list[str] | None, convert: Callable[[str], T], example: str
) -> dict[str, T]:
    """Reads the repeats of an option whose values are NAME=VALUE."""
    values = {}
    for setting in settings or ():
        name, _, text = map(str.strip, setting.partition("="))
        if name in values:
            raise cstardb.CstardbError(f"{option} is given twice for {name}")
        try:
            values[name] = convert(text)
        except ValueError:
            raise cstardb.CstardbError(
                f"cannot read {option} {setting}: write it as {option} {example}"
            ) from None
    return values
