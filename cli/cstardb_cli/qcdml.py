"""cstardb export qcdml"""

import sys
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cstardb
from cstardb.qcdml.questions import QUESTIONS, Question
from cstardb_cli.options import Configs, Db, Force, Json, Name, Replicas, sharing
from cstardb_cli.output import counted, print_json, warn
from cstardb_cli.progress import ProgressBar


def _option_for(question: Question) -> Parameter:
    spellings = [question.option, *["--license"] * (question.key == "licence")]
    text = f"{question.text}.{' Optional.' * (question.need is None)}"
    annotation = Annotated[str | None, Option(*spellings, metavar=question.metavar, help=text)]
    return Parameter(question.key, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _answers() -> None:
    """Its signature has an option for each question."""


vars(_answers)["__signature__"] = Signature(list(map(_option_for, QUESTIONS)))


@sharing(_answers)
def qcdml(
    name: Name,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    configs: Configs = None,
    replicas: Replicas = None,
    ensemble_only: Annotated[
        bool, Option("--ensemble-only", help="Write only the ensemble's document, and read no field.")
    ] = False,
    like: Annotated[
        str | None, Option(metavar="NAME", help="Take the missing answers from this ensemble.")
    ] = None,
    force: Force = False,
    db: Db = None,
    json: Json = False,
    **answers: Any,
) -> None:
    """Write the QCDml 2.0 documents of an ensemble and of its configurations, for publishing through ILDG.

    The command asks once for what it cannot know, or takes it from the options. The catalogue remembers
    the answers. An option changes one, and an empty text takes it away.

    Example: cstardb export qcdml demo --out qcdml
    """
    is_attended = sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
    with cstardb.Catalogue(db) as catalogue, ProgressBar("Reading") as progress:
        written = catalogue.export_qcdml(
            name,
            out,
            configs=configs,
            replicas=replicas,
            ensemble_only=ensemble_only,
            like=like,
            ask=_ask if is_attended else None,
            force=force,
            progress=progress,
            **answers,
        )
    if json:
        print_json(written)
    else:
        ensemble, *others = written.files
        print(
            f"Wrote {ensemble}"
            + f", and the documents of {counted(len(others), 'configuration')}" * bool(others)
        )
    warn(written.warnings)


def _ask(question: str) -> str:
    """`input` would put the question on standard output."""
    print(f"{question}: ", end="", file=sys.stderr, flush=True)
    if not (line := sys.stdin.readline()):
        raise cstardb.CstardbError("the input has ended; nothing was stored or written")
    return line.strip()
