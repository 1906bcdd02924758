"""Carries out an edit: checks its steps, adds what follows from them, and makes them an entry of the log."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits import dependants
from cstardb.edits.summary import summary_of
from cstardb.edits.unknown_cf import carry_over, fills_in_cf
from cstardb.ensembles.plausibility import require_counted_once
from cstardb.errors import CstardbError
from cstardb.records.edits import Edit
from cstardb.storage.activities import RETRACT, UNDO, UPGRADE, record_activity
from cstardb.storage.changes import Slot, Step, last_author
from cstardb.storage.editing import apply_steps
from cstardb.storage.models import Activity, Configuration, Ensemble
from cstardb.storage.models.views import stale_analysis
from cstardb.text.value_checks import PROSE


def checked_reason(reason: str) -> str:
    if isinstance(reason, str) and not reason.strip():
        raise CstardbError("this needs a reason, which the log keeps")
    return PROSE.check("the reason", reason)


def perform(
    session: Session,
    kind: str,
    ensembles: Iterable[int],
    steps: Sequence[Step],
    reason: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    inputs: Mapping[str, str] | None = None,
) -> Edit:
    """If nothing changes, nothing is recorded. But a retraction or an undo counts when others are undone."""
    moves = [step for step in steps if step.old != step.new]
    if not (moves or kind in (RETRACT, UNDO)):
        return Edit(None, kind, (), ())
    reason, about = reason and checked_reason(reason), list(ensembles)
    if kind != UPGRADE:
        _require_present(session, about, moves)
    if job := dependants.job_in_the_way(session, moves):
        raise CstardbError(
            f"job {job.id} ({job.kind}, by {job.activity.user_name}) is still {job.state}, and its results would no "
            f"longer fit; nothing was changed. Wait for it, or run `cstardb job cancel {job.id}`"
        )
    if kind != UNDO:
        spoilt = set[int]().union(*(dependants.dependent_results(session, step) for step in moves))
        steps = [*steps, *dependants.covering(session, spoilt, f"{kind}: {reason}")]
    changes, stale = summary_of(session, [x for x in steps if x.old != x.new]), stale_analyses(session)
    told: dict[str, Any] = {"ensemble": session.get_one(Ensemble, about[0]).name} if about else {}
    told |= {"reason": reason, "changes": changes, **(parameters or {})}
    activity_id = record_activity(session, kind, told, inputs=inputs, about=about).id
    apply_steps(session, activity_id, [*steps, *dependants.outdating(session, moves)])
    require_counted_once(session, [key for step in moves for key in _arrivals(session, step)])
    for step in filter(fills_in_cf, moves):
        carry_over(session, step.slot.id, activity_id)
    return Edit(activity_id, kind, tuple(changes), tuple(sorted(stale_analyses(session) - stale)))


def _arrivals(session: Session, step: Step) -> Iterable[int]:
    """The configurations that may have begun to count."""
    slot = step.slot
    if slot.attribute == "cut":
        return session.scalars(select(Configuration.id).filter_by(replica_id=slot.id))
    is_arrival = slot.record == "configuration" and slot.attribute in ("removed", "field")
    return [slot.id] if is_arrival and step.new is not True else []


def _require_present(session: Session, ensemble_ids: list[int], steps: Sequence[Step]) -> None:
    """Nothing changes in an ensemble while it is removed."""
    returning = {step.slot for step in steps}
    for key in ensemble_ids:
        ensemble, slot = session.get_one(Ensemble, key), Slot("ensemble", key, "removed")
        if ensemble.removed and slot not in returning:
            entry = session.get_one(Activity, last_author(session, slot))
            raise CstardbError(
                f"{ensemble.name} was removed by entry {entry.id} ({entry.kind}), so nothing in it can change; "
                f"`cstardb undo {entry.id} --reason TEXT` brings it back"
            )


def stale_analyses(session: Session) -> set[int]:
    return set(session.scalars(select(stale_analysis.c.analysis_id)))
