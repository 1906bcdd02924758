"""`undo`: takes the steps of an activity backwards, as a new edit."""

from collections.abc import Iterable

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from cstardb.edits.attributes import present_values
from cstardb.edits.effects import UNDO, all_undos, effects_of
from cstardb.edits.obstacles import Obstacles, last_author
from cstardb.edits.performing import checked_reason, perform
from cstardb.errors import CstardbError
from cstardb.records.edits import Edit
from cstardb.storage import models
from cstardb.storage.activities import EXPORT_CONFIGS, ensembles_of
from cstardb.storage.changes import Slot, Step
from cstardb.text.value_checks import COUNT

_MOST_NAMED = 8
_NOT_UNDONE = {
    "analyse": "an analysis changes nothing, and goes stale by itself",
    EXPORT_CONFIGS: "it has only written files, and cstardb deletes none",
    "verify": "it has changed nothing",
    "archive merge": "the activities that it brought are in the log, and each can be undone",
    "job cancel": "`cstardb job retry` starts the job again",
    "job retry": "`cstardb job cancel` stops a job, and `cstardb retract job` withdraws its results",
}


def undo(session: Session, activity_id: int, reason: str) -> Edit:
    reason, activity = checked_reason(reason), _undoable(session, activity_id)
    wanted, name = [step.reverse for step in effects_of(session, activity)], _named(activity)
    now = present_values(session, (step.slot for step in wanted))
    # What someone else has retracted or removed meanwhile is theirs to bring back.
    wanted = [
        x for x in wanted if now[x.slot] != x.new and (x.slot.record != "result" or now[x.slot] == x.old)
    ]
    overwritten = {last_author(session, x.slot) or activity.id for x in wanted if now[x.slot] != x.old}
    steps, about = _sparing_replicas(session, wanted), ensembles_of(session, activity.id)
    if (
        obstacles := overwritten
        | _removals(session, about, steps)
        | Obstacles(session, activity, steps).find()
    ):
        raise CstardbError(
            f"{name} cannot be undone, because later work rests on it:{_listed(session, obstacles)}"
        )
    if not steps:
        raise CstardbError(f"nothing is left of {name} to undo")
    # The history of a replica that goes is hidden with it.
    going = {x.slot.id for x in steps if x.slot.record == "replica" and x.new is True}
    steps = [x for x in steps if not (x.slot.attribute == "history" and x.slot.id in going)]
    return perform(session, UNDO, about, steps, reason, {"undoes": activity.uuid})


def standing_undos(session: Session) -> dict[str, models.Activity]:
    """By the uuid of what they have undone. Those that are undone themselves are left out."""
    found: dict[str, models.Activity] = {}
    for activity in all_undos(session):
        if activity.uuid not in found:
            found.setdefault(activity.parameters["undoes"], activity)
    return found


def is_of_undone(session: Session) -> ColumnElement[bool]:
    """Picks rows of `result`. Unlike other retracted ones, they do not keep their values from being imported again."""
    return models.Result.activity_id.in_(
        select(models.Activity.id).where(models.Activity.uuid.in_(standing_undos(session)))
    )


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
    if earlier := standing_undos(session).get(activity.uuid):
        raise CstardbError(f"{_named(activity)} has already been undone, by entry {earlier.id}")
    return activity


def _sparing_replicas(session: Session, steps: list[Step]) -> list[Step]:
    """A replica stays if configurations of other activities are in it."""
    going = {
        x.slot.id
        for x in steps
        if x.slot.record == "configuration" and x.slot.attribute == "removed" and x.new
    }

    def is_spared(step: Step) -> bool:
        own = select(models.Configuration.id).filter_by(replica_id=step.slot.id, removed=False)
        return step.new is True and not going.issuperset(session.scalars(own))

    return [
        x
        for x in steps
        if not (x.slot.record == "replica" and x.slot.attribute == "removed" and is_spared(x))
    ]


def _removals(session: Session, ensemble_ids: Iterable[int], steps: list[Step]) -> set[int]:
    """Nothing changes in an ensemble while it is removed."""
    slots = [
        Slot("ensemble", key, "removed")
        for key in ensemble_ids
        if session.get_one(models.Ensemble, key).removed
    ]
    returning = {step.slot for step in steps}
    return {
        author for slot in slots if steps and slot not in returning and (author := last_author(session, slot))
    }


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
    lines += [f"and {len(activity_ids) - _MOST_NAMED} more"] * (len(activity_ids) > _MOST_NAMED)
    return "".join(f"\n  {line}" for line in lines)
