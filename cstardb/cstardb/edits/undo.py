"""`undo`: a new edit that gives the catalogue without an entry, unless later work rests on that."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.edit import checked_reason, perform
from cstardb.edits.undoing.later_work import later_work
from cstardb.edits.undoing.plan import Plan
from cstardb.errors import CstardbError
from cstardb.records.edits import Edit
from cstardb.storage import models
from cstardb.storage.activities import (
    EXPORT_CONFIGS,
    MERGE,
    SETTLES,
    UNDO,
    UNDOES,
    ensembles_of,
    standing_undos,
)
from cstardb.text.notation import some
from cstardb.text.value_checks import COUNT

_MOST_NAMED = 8
_NOT_UNDONE = {
    "analyse": "an analysis changes nothing, and goes stale by itself",
    EXPORT_CONFIGS: "it has only written files, and cstardb deletes none",
    "verify": "it has changed nothing",
    MERGE: "the activities that it brought are in the log, and each can be undone",
    "job cancel": "`cstardb job retry` starts the job again",
    "job retry": "`cstardb job cancel` stops a job, and `cstardb retract job` withdraws its results",
}


def undo(session: Session, activity_id: int, reason: str) -> Edit:
    reason, activity = checked_reason(reason), _undoable(session, activity_id)
    plan, name = Plan(session, activity), _named(activity)
    if entries := later_work(plan):
        raise CstardbError(
            f"{name} cannot be undone, because later work rests on it:{_listed(session, entries)}"
        )
    if not (plan.results or plan.replicas or plan.slots):
        raise CstardbError(f"nothing is left of {name} to undo")
    about = ensembles_of(session, activity.id)
    return perform(session, UNDO, about, plan.steps, reason, {UNDOES: activity.uuid})


def _undoable(session: Session, activity_id: int) -> models.Activity:
    activity = session.get(models.Activity, COUNT.check("the number of an entry of the log", activity_id))
    if activity is None:
        raise CstardbError(f"the log has no entry {activity_id}; see `cstardb log`")
    if job_id := _job_of(session, activity):
        raise CstardbError(
            f"entry {activity_id} is a job; `cstardb retract job {job_id}` withdraws its results"
        )
    if activity.kind in _NOT_UNDONE:
        raise CstardbError(f"{_named(activity)} cannot be undone: {_NOT_UNDONE[activity.kind]}")
    if SETTLES in activity.parameters:
        raise CstardbError(
            f"{_named(activity)} has only applied the other entries of the log; undo one of those"
        )
    if earlier := standing_undos(session).get(activity.uuid):
        raise CstardbError(f"{_named(activity)} has already been undone, by entry {earlier.id}")
    return activity


def _job_of(session: Session, activity: models.Activity) -> int | None:
    return session.scalar(select(models.Job.id).filter_by(activity_id=activity.id))


def _named(activity: models.Activity) -> str:
    return f"entry {activity.id} ({activity.kind})"


def _listed(session: Session, activity_ids: set[int]) -> str:
    """The newest first, which is the order in which to take them back."""
    lines = []
    for key in sorted(activity_ids, reverse=True)[:_MOST_NAMED]:
        activity = session.get_one(models.Activity, key)
        job_id = _job_of(session, activity)
        what = f"job {job_id} ({activity.kind}), which is entry {key}" if job_id else _named(activity)
        way = f"retract job {job_id}" if job_id else f"undo {key}"
        lines.append(f"{what}, by {activity.user_name}: `cstardb {way} --reason TEXT` takes it back")
    return "\n  " + some(lines, _MOST_NAMED, "\n  ", len(activity_ids))
