"""Gets the answers that an export needs, from options, the catalogue or a person, and remembers the new ones."""

from collections.abc import Callable, Collection
from dataclasses import Field, fields
from typing import Any, NamedTuple, Self, get_args

from cstardb.edits.edit import perform
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.publication import Answers, slot_of, stored_answers
from cstardb.errors import CstardbError
from cstardb.options.declaration import Options, mark
from cstardb.options.qcdml import ANSWERS, LINE, QcdmlExport
from cstardb.storage.database import Database
from cstardb.storage.editing import steps_to
from cstardb.text.value_checks import Rule

_FURTHER_TRIES = 4


class _Question(NamedTuple):
    key: str
    group: type[Options]
    metavar: str
    text: str
    rule: Rule[str]

    @classmethod
    def of(cls, group: type[Options], field: Field[Any]) -> Self:
        usage, text = get_args(field.type)[-2:]
        rule = mark(field.type, Rule) or LINE
        return cls(field.name, group, usage.spelling.split()[-1], text.removesuffix("."), rule)

    @property
    def option(self) -> str:
        return "--" + self.key.replace("_", "-")


_QUESTIONS = [_Question.of(group, field) for group in ANSWERS for field in fields(group)]


def settle_answers(database: Database, options: QcdmlExport, needs: Collection[type[Options]]) -> Answers:
    """Nothing is stored unless all that is needed is there."""
    name, like, ask = options.name, options.like, options.ask
    with database.read() as session:
        stored = stored_answers(session, find_ensemble(session, name))
        model = {} if like is None else stored_answers(session, find_ensemble(session, like))
    if like is not None and not model:
        raise CstardbError(
            f"{like} has no answers to take over: `cstardb export qcdml` has not been run for it"
        )
    needed = {question.key: question for question in _QUESTIONS if question.group in needs}
    borrowed = {key: x for key, x in model.items() if key == "orcid" or key in needed}
    answers = {key: x for key, x in _updated(_updated(borrowed, stored), _given(options)).items() if x}
    # Stored, so that the identifiers outlast a renaming.
    answers.setdefault("label", name)
    missing = [question for key, question in needed.items() if key not in answers]
    if missing and ask is None:
        raise CstardbError(_list_of(name, missing))
    answers |= {question.key: _answer(question, ask) for question in missing if ask}
    if changed := [x.key for x in _QUESTIONS if answers.get(x.key) != stored.get(x.key)]:
        with database.write() as session:
            ensemble = find_ensemble(session, name)
            wanted = {slot_of(ensemble, key): answers.get(key) for key in changed}
            perform(session, "export qcdml", [ensemble.id], steps_to(session, wanted))
    return answers


def _updated(old: dict[str, str], new: dict[str, str]) -> dict[str, str]:
    """Another person does not inherit the ORCID."""
    is_other = "participant" in old and new.get("participant", old["participant"]) != old["participant"]
    return old | ({"orcid": ""} if is_other else {}) | new


def _given(options: QcdmlExport) -> dict[str, str]:
    """An empty text takes an answer away."""
    raw = ((question, getattr(options, question.key)) for question in _QUESTIONS)
    return {x.key: "" if own == "" else x.rule.check(x.option, own) for x, own in raw if own is not None}


def _answer(question: _Question, ask: Callable[[str], str]) -> str:
    reply = ask(question.text)
    for _ in range(_FURTHER_TRIES):
        if question.rule.convert(reply) is None:
            reply = ask(f"That must be {question.rule.description}.\n{question.text}")
    return question.rule.check(question.option, reply)


def _list_of(name: str, missing: list[_Question]) -> str:
    options = [f"{question.option} {question.metavar}" for question in missing]
    width = max(map(len, options))
    return "\n  ".join(
        [
            f"QCDml needs to know more about {name}. Give these once, and the catalogue remembers them:",
            *(f"{option:<{width}}  {x.text}" for option, x in zip(options, missing, strict=True)),
            "--like NAME takes them from another ensemble, and on a terminal the command asks for them",
        ]
    )
