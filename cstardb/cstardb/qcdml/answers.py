"""Gets the answers that an export needs, from options, the catalogue or a person, and remembers the new ones."""

import difflib
from collections.abc import Callable, Collection, Mapping

from cstardb.edits.edit import perform
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.publication import Answers, slot_of, stored_answers
from cstardb.errors import CstardbError
from cstardb.qcdml.questions import QUESTIONS, Need, Question
from cstardb.storage.database import Database
from cstardb.storage.editing import steps_to

Ask = Callable[[str], str]

_BY_KEY = {question.key: question for question in QUESTIONS}
_FURTHER_TRIES = 4


def settle_answers(
    database: Database,
    name: str,
    needs: Collection[Need],
    given: Mapping[str, object],
    like: str | None,
    ask: Ask | None,
) -> Answers:
    """Nothing is stored unless all that is needed is there."""
    with database.read() as session:
        stored = stored_answers(session, find_ensemble(session, name))
        model = {} if like is None else stored_answers(session, find_ensemble(session, like))
    if like is not None and not model:
        raise CstardbError(
            f"{like} has no answers to take over: `cstardb export qcdml` has not been run for it"
        )
    borrowed = {key: x for key, x in model.items() if key == "orcid" or _BY_KEY[key].need in needs}
    answers = {key: x for key, x in _updated(_updated(borrowed, stored), _checked(given)).items() if x}
    # Stored, so that the identifiers outlast a renaming.
    answers.setdefault("label", name)
    missing = [question for question in QUESTIONS if question.need in needs and question.key not in answers]
    if missing and ask is None:
        raise CstardbError(_list_of(name, missing))
    answers |= {question.key: _answer(question, ask) for question in missing if ask}
    if changed := [key for key in _BY_KEY if answers.get(key) != stored.get(key)]:
        with database.write() as session:
            ensemble = find_ensemble(session, name)
            wanted = {slot_of(ensemble, key): answers.get(key) for key in changed}
            perform(session, "export qcdml", [ensemble.id], steps_to(session, wanted))
    return answers


def _updated(old: dict[str, str], new: dict[str, str]) -> dict[str, str]:
    """Another person does not inherit the ORCID."""
    is_other = "participant" in old and new.get("participant", old["participant"]) != old["participant"]
    return old | ({"orcid": ""} if is_other else {}) | new


def _checked(given: Mapping[str, object]) -> dict[str, str]:
    """An empty text takes an answer away."""
    checked = {}
    for key, raw in given.items():
        if key not in _BY_KEY:
            near = difflib.get_close_matches(key, _BY_KEY, n=1)
            hint = f"did you mean {near[0]!r}?" if near else f"there are {', '.join(_BY_KEY)}"
            raise CstardbError(f"there is no answer {key!r}; {hint}")
        if raw is not None:
            checked[key] = "" if raw == "" else _BY_KEY[key].rule.check(_BY_KEY[key].option, raw)
    return checked


def _answer(question: Question, ask: Ask) -> str:
    reply = ask(question.text)
    for _ in range(_FURTHER_TRIES):
        if question.rule.convert(reply) is None:
            reply = ask(f"That must be {question.rule.description}.\n{question.text}")
    return question.rule.check(question.option, reply)


def _list_of(name: str, missing: list[Question]) -> str:
    options = [f"{question.option} {question.metavar}" for question in missing]
    width = max(map(len, options))
    return "\n  ".join(
        [
            f"QCDml needs to know more about {name}. Give these once, and the catalogue remembers them:",
            *(f"{option:<{width}}  {x.text}" for option, x in zip(options, missing, strict=True)),
            "--like NAME takes them from another ensemble, and on a terminal the command asks for them",
        ]
    )
