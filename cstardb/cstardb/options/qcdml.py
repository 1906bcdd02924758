"""The options of `export qcdml`. Most are answers: what QCDml requires, and no catalogue can know.

The rule of an answer keeps the documents valid. Where none is named, it is `LINE`.
"""

import re
from collections.abc import Callable
from dataclasses import KW_ONLY
from datetime import date
from typing import Annotated, Any

from cstardb.errors import CstardbError
from cstardb.options.common import Force, Name, Names, OutFolder, Progress, Selecting
from cstardb.options.declaration import Options, Usage
from cstardb.text.value_checks import PROSE, Rule

_CHARACTER = r"(?:[A-Za-z0-9._~!$&'()*+,;=:@/?-]|%[0-9A-Fa-f]{2})"
_HOST = r"//[A-Za-z0-9._~!$&'()*+,;=%-]+(?::[0-9]{1,5})?(?=[/?#]|$)"
_URI = re.compile(rf"[A-Za-z][A-Za-z0-9+.-]*:(?={_HOST}|[^/#]){_CHARACTER}+(?:#{_CHARACTER}*)?")
_LONGEST = 2000
_INTERNAL = ("description", "owner", "tags")


def _date(raw: Any) -> str | None:
    try:
        return date.fromisoformat(str(raw).strip()).isoformat()
    except ValueError:
        return None


def _yes_or_no(raw: Any) -> str | None:
    words = dict.fromkeys(("yes", "y", "true"), "yes") | dict.fromkeys(("no", "n", "false"), "no")
    return words.get(str(raw).strip().lower())


def _orcid(raw: Any) -> str | None:
    found = re.fullmatch(r"(?:(?:https?://)?orcid\.org/)?((?:[0-9]{4}-){3}[0-9]{3}[0-9X])", str(raw).strip())
    if not found:
        return None
    digits, last = found[1].replace("-", "")[:-1], found[1][-1]
    total = sum(int(digit) << place for place, digit in enumerate(reversed(digits), 1))
    return found[1] if last == "0123456789X"[(12 - total) % 11] else None


def _internal_remarks(raw: Any) -> str | None:
    named = set(
        re.findall(r"[^\s,]+", " ".join(map(str, raw)) if isinstance(raw, list | tuple) else str(raw))
    )
    return ",".join(x for x in _INTERNAL if x in named) if named <= set(_INTERNAL) else None


LINE = PROSE.up_to(_LONGEST).where(
    f"printable text of one line, with up to {_LONGEST} characters",
    lambda x: 0 < len(x) <= _LONGEST and x.isprintable(),
)
URI = LINE.where("a full address without blanks, such as https://example.org/page", _URI.fullmatch)
_XML_NAME = LINE.where(
    "one word of letters, digits or any of _.- that starts with a letter",
    re.compile(r"[A-Za-z][A-Za-z0-9_.-]*").fullmatch,
)
_SPACING = LINE.where(
    "two numbers such as 40:10, if configuration 1 is trajectory 40 and every tenth was saved",
    re.compile(r"[0-9]{1,9}:[1-9][0-9]{0,8}").fullmatch,
)
_DATE = Rule("a date such as 2024-03-31", _date)
_YES_OR_NO = Rule("yes or no", _yes_or_no)
_ORCID = Rule("an ORCID of the form 0000-0000-0000-0000 with the right check digit", _orcid)
_REMARKS = Rule("some of description, owner and tags, with commas between them", _internal_remarks)


class AboutEnsemble(Options):
    heading = "Answers that every export needs"

    grid: Annotated[str | None, Usage("NAME"), "The regional grid of ILDG, such as ldg."] = None
    collaboration: Annotated[str | None, Usage("NAME"), "The collaboration."] = None
    project: Annotated[str | None, Usage("NAME"), "The project."] = None
    licence: Annotated[str | None, URI, Usage("--licence --license URL"), "The address of the licence."] = (
        None
    )
    glossary: Annotated[
        str | None, URI, Usage("URL"), "The address of a text that defines action and algorithm."
    ] = None
    participant: Annotated[str | None, Usage("NAME"), "The person who publishes the ensemble."] = None
    institution: Annotated[str | None, Usage("NAME"), "That person's institution."] = None


class AboutAlgorithm(Options):
    heading = "Answers on the algorithm, unless run generate made all configurations"

    algorithm: Annotated[
        str | None, _XML_NAME, Usage("WORD"), "The simulation's algorithm, such as RHMC."
    ] = None
    algorithm_reference: Annotated[str | None, Usage("TEXT"), "What to cite for the algorithm."] = None
    exact: Annotated[
        str | None, _YES_OR_NO, Usage("yes|no"), "Whether the algorithm is exact, yes or no."
    ] = None


class AboutMachine(Options):
    heading = "Answers for the documents of configurations"

    machine: Annotated[str | None, Usage("NAME"), "The machine that generated the configurations."] = None
    machine_institution: Annotated[str | None, Usage("NAME"), "The institution that runs the machine."] = None
    machine_type: Annotated[str | None, Usage("TEXT"), "The type of the machine."] = None


class AboutCode(Options):
    heading = "Answers for configurations that run generate did not make"

    code: Annotated[str | None, Usage("NAME"), "The program that generated the configurations."] = None
    code_version: Annotated[str | None, Usage("TEXT"), "The version of that program."] = None
    code_date: Annotated[
        str | None, _DATE, Usage("DATE"), "The date of that version, such as 2024-03-31."
    ] = None


class Voluntary(Options):
    heading = "Optional answers"

    label: Annotated[
        str | None,
        LINE,
        Usage("NAME"),
        "The ensemble's name in the identifiers, if not the one that it has here.",
    ] = None
    orcid: Annotated[str | None, _ORCID, Usage("ID"), "The ORCID of the person who publishes."] = None
    trajectories: Annotated[
        str | None, _SPACING, Usage("FIRST:STEP"), "The saved trajectories, where the catalogue lacks them."
    ] = None
    embargo: Annotated[str | None, _DATE, Usage("DATE"), "The day until which all rights are reserved."] = (
        None
    )
    np_csw: Annotated[
        str | None, _YES_OR_NO, Usage("yes|no"), "Whether csw_su3 was determined non-perturbatively."
    ] = None
    publish: Annotated[
        Names | None, _REMARKS, Usage("LIST"), "Which of description,owner,tags to publish too."
    ] = None


ANSWERS = (AboutEnsemble, AboutAlgorithm, AboutMachine, AboutCode, Voluntary)


class QcdmlExport(
    Selecting, AboutEnsemble, AboutAlgorithm, AboutMachine, AboutCode, Voluntary, kw_only=False
):
    name: Name
    folder: OutFolder
    _: KW_ONLY
    ensemble_only: Annotated[bool, "Write only the ensemble's document, and read no field."] = False
    like: Annotated[str | None, Usage("NAME"), "Take the missing answers from this ensemble."] = None
    ask: Callable[[str], str] | None = None
    force: Force = False
    progress: Progress | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ensemble_only and (self.configs is not None or self.replicas):
            raise CstardbError(
                "--ensemble-only writes no configurations, so leave out --configs and --replica"
            )
