"""What people say about an ensemble: its description, owner, reference, tags and notes."""

import uuid
from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy.orm import Session

from cstardb.edits.edit import perform
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.physics import EnsembleDefinition
from cstardb.records.edits import Edit
from cstardb.storage.changes import Slot, Step
from cstardb.storage.editing import statements, steps_to
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import PROSE, TAG


def stated_in(definition: EnsembleDefinition, ensemble: Ensemble) -> dict[Slot, Any]:
    """What its file leaves out stays as it is."""
    texts = {Slot("ensemble", ensemble.id, name): text or None for name, text in definition.remarks.items()}
    return texts | {Slot("ensemble", ensemble.id, "tag", tag): True for tag in definition.tags}


def adopt(session: Session, ensemble: Ensemble, definition: EnsembleDefinition) -> None:
    perform(session, "ensemble describe", [ensemble.id], steps_to(session, stated_in(definition, ensemble)))


def describe(session: Session, ensemble: Ensemble, texts: Mapping[str, str | None]) -> Edit:
    """None leaves a text alone, and an empty one takes it away."""
    wanted = {
        Slot("ensemble", ensemble.id, name): PROSE.check(f"the {name}", text) or None
        for name, text in texts.items()
        if text is not None
    }
    if not wanted:
        raise CstardbError("give --description, --owner or --reference")
    return perform(session, "ensemble describe", [ensemble.id], statements(session, wanted))


def set_tags(session: Session, ensemble: Ensemble, tags: Iterable[str], are_wanted: bool) -> Edit:
    names = [TAG.check("a tag", tag) for tag in tags] if are_wanted else tags
    wanted = {Slot("ensemble", ensemble.id, "tag", tag): are_wanted or None for tag in names}
    steps = statements(session, wanted)
    if not are_wanted and (absent := [step.slot for step in steps if step.old is None]):
        raise CstardbError(f"{ensemble.name} has no tag {min(absent).item!r}")
    return perform(session, "tag add" if are_wanted else "tag remove", [ensemble.id], steps)


def add_note(session: Session, ensemble: Ensemble, text: str, selection: Selection) -> Edit:
    if not (text := PROSE.check("a note", text)):
        raise CstardbError("the note is empty")
    subjects = [("ensemble", ensemble.id)]
    if selection != Selection():
        subjects = [
            ("configuration", c.configuration_id) for c in selection.of_one_replica(session, ensemble)
        ]
    item = uuid.uuid4().hex
    steps = [Step(Slot(record, key, "note", item), None, text) for record, key in subjects]
    return perform(session, "note add", [ensemble.id], steps, parameters=selection.parameters)
