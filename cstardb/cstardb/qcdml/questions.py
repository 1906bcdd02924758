"""What QCDml requires and no catalogue can know. The checks are those that keep the documents valid."""

import re
from datetime import date
from typing import Any, Literal, NamedTuple

from cstardb.text.value_checks import PROSE, Rule

Need = Literal["ensemble", "algorithm", "configurations", "code"]
"""Every export needs the first, and one with configurations the third. `run generate` knows the other two."""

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


_LINE = PROSE.up_to(_LONGEST).where(
    f"printable text of one line, with up to {_LONGEST} characters",
    lambda x: 0 < len(x) <= _LONGEST and x.isprintable(),
)
URI = _LINE.where("a full address without blanks, such as https://example.org/page", _URI.fullmatch)
_XML_NAME = _LINE.where(
    "one word of letters, digits or any of _.- that starts with a letter",
    re.compile(r"[A-Za-z][A-Za-z0-9_.-]*").fullmatch,
)
_SPACING = _LINE.where(
    "two numbers such as 40:10, if configuration 1 is trajectory 40 and every tenth was saved",
    re.compile(r"[0-9]{1,9}:[1-9][0-9]{0,8}").fullmatch,
)
_DATE = Rule("a date such as 2024-03-31", _date)
_YES_OR_NO = Rule("yes or no", _yes_or_no)
_ORCID = Rule("an ORCID of the form 0000-0000-0000-0000 with the right check digit", _orcid)
_REMARKS = Rule("some of description, owner and tags, with commas between them", _internal_remarks)


class Question(NamedTuple):
    key: str
    need: Need | None
    metavar: str
    text: str
    rule: Rule[str] = _LINE

    @property
    def option(self) -> str:
        return "--" + self.key.replace("_", "-")


QUESTIONS = (
    Question("grid", "ensemble", "NAME", "The regional grid of ILDG, such as ldg"),
    Question("collaboration", "ensemble", "NAME", "The collaboration"),
    Question("project", "ensemble", "NAME", "The project"),
    Question("licence", "ensemble", "URL", "The address of the licence", URI),
    Question("glossary", "ensemble", "URL", "The address of a text that defines action and algorithm", URI),
    Question("participant", "ensemble", "NAME", "The person who publishes the ensemble"),
    Question("institution", "ensemble", "NAME", "That person's institution"),
    Question("algorithm", "algorithm", "WORD", "The simulation's algorithm, such as RHMC", _XML_NAME),
    Question("algorithm_reference", "algorithm", "TEXT", "What to cite for the algorithm"),
    Question("exact", "algorithm", "yes|no", "Whether the algorithm is exact, yes or no", _YES_OR_NO),
    Question("machine", "configurations", "NAME", "The machine that generated the configurations"),
    Question("machine_institution", "configurations", "NAME", "The institution that runs the machine"),
    Question("machine_type", "configurations", "TEXT", "The type of the machine"),
    Question("code", "code", "NAME", "The program that generated the configurations"),
    Question("code_version", "code", "TEXT", "The version of that program"),
    Question("code_date", "code", "DATE", "The date of that version, such as 2024-03-31", _DATE),
    Question(
        "label", None, "NAME", "The ensemble's name in the identifiers, if not the one that it has here"
    ),
    Question("orcid", None, "ID", "The ORCID of the person who publishes", _ORCID),
    Question(
        "trajectories", None, "FIRST:STEP", "The saved trajectories, where the catalogue lacks them", _SPACING
    ),
    Question("embargo", None, "DATE", "The day until which all rights are reserved", _DATE),
    Question("np_csw", None, "yes|no", "Whether csw_su3 was determined non-perturbatively", _YES_OR_NO),
    Question("publish", None, "LIST", "Which of description,owner,tags to publish too", _REMARKS),
)
