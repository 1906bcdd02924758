"""Brings both sides to the same state before they are compared, where one has edits that the other lacks."""

from collections import defaultdict
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, or_, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from cstardb.archive.conflicts import ConflictError
from cstardb.archive.identity import PAIRED, Identities, Lineage
from cstardb.edits.dependants import PHYSICS, dependent_results, misfitting, outdating, retractions
from cstardb.edits.unknown_cf import fills_in_cf
from cstardb.storage.changes import Slot, Step, logged
from cstardb.storage.editing import IN_PLACE, apply_steps, present_values, write_values
from cstardb.storage.models import Activity, Change, Ensemble, Flavour, Rational, Simulation

_IS_IN_PLACE = Change.attribute.in_({name for _, name in IN_PLACE})


class _Entry(NamedTuple):
    time: datetime
    uuid: str
    is_edit: bool
    """Otherwise an import has filled in what was unknown, which a merge does by itself."""
    reason: str
    step: Step


class Adopted(NamedTuple):
    step: Step
    """With the catalogue's id."""
    source: _Entry
    by_catalogue: bool


def align(archive: Connection, catalogue: Session) -> list[Adopted]:
    """The newest edit of a slot holds. Two that give the theory different parameters are left as a conflict."""
    theirs = Session(archive)
    # A retraction that was never lifted travels as any other row.
    matters = select(Change.id).where(
        _IS_IN_PLACE, or_(Change.record != "result", Change.new_value.is_(None))
    )
    if not any(side.scalar(matters.limit(1)) for side in (theirs, catalogue)):
        return []
    identities = Identities(archive, catalogue.connection(), fills_in=False)
    there = {
        name: {b: a for a, b in ids.items() if b < identities.first_new[name]}
        for name, ids in identities.ids.items()
    }
    ours, their_log = _log(catalogue), _log(theirs)
    translated = (x._replace(id=identities.ids[x.record][x.id]) for x in their_log)
    shared = {x for x in (*ours, *translated) if x.id in there[x.record]}
    twins = {x._replace(id=there[x.record][x.id]): x for x in shared}
    by_us = _catch_up(catalogue, {slot: (ours[slot], their_log[twin]) for twin, slot in twins.items()})
    by_them = _catch_up(theirs, {twin: (their_log[twin], ours[slot]) for twin, slot in twins.items()})
    theirs.execute(delete(Rational).where(~select(Flavour).filter_by(rational_id=Rational.id).exists()))
    return [
        *(Adopted(step, source, True) for step, source in by_us),
        *(Adopted(step._replace(slot=twins[step.slot]), source, False) for step, source in by_them),
    ]


def _catch_up(
    side: Session, logs: dict[Slot, tuple[list[_Entry], list[_Entry]]]
) -> list[tuple[Step, _Entry]]:
    """Takes over the other side's newer edits. For each slot, `logs` has this side's log and then the other's."""
    now = present_values(side, logs)
    taken = [
        (Step(slot, now[slot], newer.step.new), newer)
        for slot, (own, other) in logs.items()
        if (newer := _newer(now[slot], own, other))
    ]
    steps = [step for step, _ in taken]
    try:
        write_values(side, side.scalar(select(Activity.id).limit(1)) or 0, steps)
    except IntegrityError:
        names = ", ".join(repr(step.new) for step in steps if step.slot.attribute == "name")
        raise ConflictError(
            "one side has restored or renamed something to a name that the other uses for something else"
            + (f" ({names})" if names else "")
        ) from None
    if ensemble := misfitting(side, steps):
        raise ConflictError(
            f"one side has amended the lattice of {ensemble.name}, and the other has configurations for the old "
            "one; undo that, or remove them"
        )
    return taken


def share_known_cf(archive: Connection, catalogue: Session) -> dict[int, bool]:
    """An import may have told one side a cF that the other lacks.

    Gives the catalogue's ids of these flavours, and whether it was the catalogue that lacked it.
    """
    theirs, is_unknown = Session(archive), Ensemble.flavours.any(Flavour.operator.has(cf=None))
    lacking = select(Ensemble.id).join(Simulation).where(Simulation.time_boundary != "periodic", is_unknown)
    if not any(side.scalar(lacking.limit(1)) for side in (theirs, catalogue)):
        return {}
    ids: dict[str, dict[int, int]] = {name: {} for name in PAIRED}
    Lineage(archive, catalogue.connection(), ids)
    shared = {}
    for their_id, our_id in ids["flavour"].items():
        there, here = Slot("flavour", their_id, "operator"), Slot("flavour", our_id, "operator")
        their_value, value = present_values(theirs, [there])[there], present_values(catalogue, [here])[here]
        for side, step in (
            (catalogue, Step(here, value, their_value)),
            (theirs, Step(there, their_value, value)),
        ):
            if fills_in_cf(step):
                write_values(side, 0, [step])
                shared[our_id] = side is catalogue
    return shared


def _log(session: Session) -> dict[Slot, list[_Entry]]:
    authors = session.scalars(select(Activity).where(Activity.id.in_(select(Change.activity_id))))
    told = {
        x.id: (x.created_at, x.uuid, "changes" in x.parameters, f"{x.kind}: {x.parameters.get('reason')}")
        for x in authors
    }
    found = defaultdict(list)
    for activity_id, step in logged(session, _IS_IN_PLACE):
        found[step.slot].append(_Entry(*told[activity_id], step))
    return found


def _newer(value: Any, own: list[_Entry], other: list[_Entry]) -> _Entry | None:
    """The other side's last change, if this side is to follow it."""
    known, known_there = ({x.uuid for x in log} for log in (own, other))
    if not other or other[-1].uuid in known or not any(x.is_edit for x in own + other):
        return None
    last = other[-1]
    if last.step.new == value or (last.step.slot.record == "result" and last.step.new is not None):
        return None
    is_concurrent = bool(own) and own[-1].uuid not in known_there
    if last.step.slot.attribute in (*PHYSICS, "field", "trajectory"):
        return last if not is_concurrent and value in (x.step.old for x in other) else None
    return last if not is_concurrent or last[:2] > own[-1][:2] else None


def follow_through(catalogue: Session, adopted: list[Adopted], identities: Identities) -> int:
    """What one side computed while the other amended the parameters stops being current. Gives their number."""
    total, archived = 0, {name: set(identities.ids[name].values()) for name in ("result", "analysis")}
    for step, source, by_catalogue in adopted:
        if step.slot.attribute in ("removed", "retraction", "history", "trajectory"):
            continue

        def is_spared(key: int, name: str = "analysis", by_catalogue: bool = by_catalogue) -> bool:
            return key in archived[name] if by_catalogue else key < identities.first_new[name]

        suspects = {key for key in dependent_results(catalogue, step) if not is_spared(key, "result")}
        steps = retractions(catalogue, suspects, source.reason)
        total += len(steps)
        author = catalogue.scalars(select(Activity.id).filter_by(uuid=source.uuid)).one()
        apply_steps(catalogue, author, steps + outdating(catalogue, [step], is_spared))
    return total
