"""The values that activities have set, such as names, parameters, cuts and copies, and which of them hold.

An edit has logged all of its own. Other commands append rows, and their steps are read off those.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from cstardb.ensembles.standing.fates import Standing
from cstardb.ensembles.standing.supplies import RELIED_ON, SUPPLIED
from cstardb.storage import models
from cstardb.storage.activities import UNDO, is_edit
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.changes import CATALOGUE, Logged, Slot, Step, logged
from cstardb.storage.editing import APPENDED, parameter_row

# These follow from other steps, or from `rows`.
_IS_A_VALUE: ColumnElement[bool] = models.Change.attribute.not_in(
    ("outdated", "retraction", "history", SUPPLIED, RELIED_ON)
) & ((models.Change.attribute != "removed") | (models.Change.record == "ensemble"))


def slots_of(session: Session, activity_ids: list[int], without: set[int]) -> list[Slot]:
    """Those that the activities have set. The copies of the configurations in `without` are left out."""
    is_own = models.Change.activity_id.in_(activity_ids)
    slots = [x.step.slot for x in logged(session, is_own, _IS_A_VALUE)]
    ensembles = select(models.Ensemble.id).where(models.Ensemble.activity_id.in_(activity_ids))
    slots += [Slot("ensemble", key, "removed") for key in session.scalars(ensembles)]
    parameter = models.SimulationParameter
    parameters = select(models.Ensemble.id, parameter.name).where(
        parameter.activity_id.in_(activity_ids),
        models.Ensemble.simulation_id == parameter.simulation_id,
        models.Ensemble.parent_id.is_(None),
        models.Ensemble.activity_id != parameter.activity_id,
    )
    slots += [Slot("ensemble", key, "parameter", name) for key, name in session.execute(parameters)]
    copies = select(models.Location.id, models.Location.configuration_id)
    slots += [
        Slot("location", key, "copy")
        for key, configuration_id in session.execute(
            copies.where(models.Location.activity_id.in_(activity_ids))
        )
        if configuration_id not in without
    ]
    for (record, attribute), table in APPENDED.items():
        keys = select(getattr(table.model, table.key)).where(table.model.activity_id.in_(activity_ids))
        for key in session.scalars(keys):
            slots.append(
                Slot(record, 0, attribute, key) if record == CATALOGUE else Slot(record, key, attribute)
            )
    return list(dict.fromkeys(slots))


def settings_of(standing: Standing, slots: Iterable[Slot]) -> dict[Slot, list[Logged]]:
    """All steps of each slot, the oldest first."""
    session, found = standing.session, {slot: list[Logged]() for slot in slots}
    ids = defaultdict(set)
    for slot in found:
        if table := APPENDED.get(slot.kind):
            found[slot] += table.settings(session, slot)
        else:
            ids[slot.kind].add(slot.id)
    for (record, attribute), own in ids.items():
        for batch in batches(own):
            is_own = among(getattr(models.Change, f"{record}_id"), batch)
            for change in logged(session, is_own, models.Change.attribute == attribute):
                if change.step.slot in found:
                    found[change.step.slot].append(change)
    return {slot: [*_making(standing, slot, own), *own] for slot, own in found.items()}


def due_value(standing: Standing, settings: list[Logged], is_repeated: Callable[[Logged], bool]) -> object:
    """That of the last step whose activity stands, or which another one would have taken in its place."""
    value = last = settings[0].step.old
    for setting in settings:
        if setting.step.old != last:  # A merge has come between.
            value = setting.step.old
        last = setting.step.new
        is_undo = standing.entry(setting.activity_id).kind == UNDO
        if not is_undo and (standing.stands(setting.activity_id) or is_repeated(setting)):
            value = last
    return value


def _making(standing: Standing, slot: Slot, later: list[Logged]) -> Iterator[Logged]:
    """To make a row is to restore it from never having been."""
    session = standing.session
    if slot.attribute == "removed":
        yield Logged(session.get_one(models.Ensemble, slot.id).activity_id, Step(slot, True, False))
    elif slot.attribute == "parameter":
        row = parameter_row(session, slot)
        value = later[0].step.old if later else row and row.numbers
        # Once the row has gone, the undo that took it tells its maker.
        entries = [standing.root(x.activity_id) for x in later]
        makers = [x.id for x in entries if not is_edit(x)] + ([row.activity_id] if row else [])
        if makers and value is not None:
            yield Logged(makers[0], Step(slot, None, value))
