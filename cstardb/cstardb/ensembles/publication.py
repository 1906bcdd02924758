"""The answers that an ensemble has been given for publishing, and the ILDG identifiers that follow from them."""

from collections.abc import Mapping
from urllib.parse import quote

from sqlalchemy.orm import Session

from cstardb.storage.changes import Slot, logged
from cstardb.storage.models import Change, Ensemble

Answers = Mapping[str, str]
"""By the key of the question."""

_ATTRIBUTE = "publication"
_PATH = ("grid", "collaboration", "project", "label")


def slot_of(ensemble: Ensemble, key: str) -> Slot:
    return Slot("ensemble", ensemble.simulated.id, _ATTRIBUTE, key)


def stored_answers(session: Session, ensemble: Ensemble) -> dict[str, str]:
    """They live in the log alone, as a description does."""
    changes = logged(session, Change.ensemble_id == ensemble.simulated.id, Change.attribute == _ATTRIBUTE)
    newest = {change.step.slot.item: change.step.new for change in changes}
    return {key: answer for key, answer in newest.items() if answer is not None}


def has_identifier(answers: Answers) -> bool:
    """False until `export qcdml` has been told the collaboration and the project."""
    return all(key in answers for key in _PATH)


def chain_uri(answers: Answers) -> str:
    return _uri("mc", answers)


def file_uri(answers: Answers, file_name: str) -> str:
    return _uri("lfn", answers, file_name)


def _uri(scheme: str, answers: Answers, *more: str) -> str:
    parts = (*(answers[key] for key in _PATH), *more)
    return f"{scheme}://" + "/".join(quote(part, safe="*+", errors="surrogateescape") for part in parts)
