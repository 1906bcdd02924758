"""After a merge, the entries of both sides decide together what counts."""

from collections.abc import Iterable

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.edit import perform
from cstardb.edits.undoing.rows import histories_of, results_in_log, steps_of_removals, steps_of_results
from cstardb.ensembles.standing.fates import Standing
from cstardb.ensembles.standing.supplies import marked_results
from cstardb.storage import models
from cstardb.storage.activities import CONFIG_REMOVE, MERGE, SETTLES, UNDO
from cstardb.storage.changes import Step


def settle(session: Session) -> None:
    standing = Standing(session)
    steps = [x for key in _edited_replicas(session) for x in unsettled_configurations(standing, key)]
    steps += unsettled_results(standing, session.scalars(select(models.Activity.id)))
    perform(session, MERGE, [], steps, "the edits of two catalogues have met", {SETTLES: True})


def unsettled_results(standing: Standing, activity_ids: Iterable[int]) -> list[Step]:
    """Of these entries, only undos, and what is undone or withdrawn, can have left results in the wrong state."""
    entry, uuids = models.Activity, {*standing.undone, *standing.withdrawals}
    query = select(entry.id).where(entry.uuid.in_(uuids) | (entry.kind == UNDO))
    entries = set(activity_ids).intersection(standing.session.scalars(query))
    ids = results_in_log(standing.session, entries).union(
        *(marked_results(standing.session, x) for x in entries)
    )
    return [x for x in steps_of_results(standing, ids) if None in (x.old, x.new)]


def _edited_replicas(session: Session) -> list[int]:
    edited = select(models.Ensemble.simulation_id).join(models.EnsembleActivity)
    edited = edited.join(models.Activity, models.Activity.id == models.EnsembleActivity.activity_id)
    edited = edited.where(models.Activity.kind.in_((UNDO, CONFIG_REMOVE)))
    return list(session.scalars(select(models.Replica.id).where(models.Replica.simulation_id.in_(edited))))


def unsettled_configurations(standing: Standing, replica_id: int) -> list[Step]:
    """What one side has added to a replica that the other has removed goes with it."""
    session, fates = standing.session, standing.in_replica(replica_id)
    own, replica = next(iter(fates.values())), session.get_one(models.Replica, replica_id)
    steps = steps_of_removals(session, fates if own.suppliers else dict.fromkeys(fates, own))
    # Nothing comes back to a name or a number that something else has taken meanwhile.
    namesake = select(models.Replica.id).filter_by(
        simulation_id=replica.simulation_id, name=replica.name, removed=False
    )
    if replica.removed and session.scalar(namesake):
        return [step for step in steps if step.new]
    numbers = select(models.Configuration.number).filter_by(replica_id=replica_id, removed=False)
    taken, possible = set(session.scalars(numbers)), []
    for step in steps:
        if step.slot.record == "configuration" and not step.new:
            if (number := session.get_one(models.Configuration, step.slot.id).number) in taken:
                continue
            taken.add(number)
        possible.append(step)
    return possible + [x for history in histories_of(standing, replica_id, own) for x in history.steps()]
