"""Stored results or configurations that spoil an analysis unless the user knows better.

A doubt is an entry of the log. It is settled by retracting or removing all that it names, or by undoing it.
"""

from collections.abc import Iterable
from typing import Literal

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.generated import require_same_action
from cstardb.edits.performing import perform
from cstardb.ensembles.standing.entries import standing_undos
from cstardb.errors import CstardbError
from cstardb.storage.activities import UPGRADE
from cstardb.storage.changes import Slot, Step
from cstardb.storage.models import Activity, Change, Configuration, Ensemble, Replica, Retraction
from cstardb.storage.models.views import ensemble_result


def raise_doubt(
    session: Session,
    ensemble: Ensemble,
    record: Literal["result", "configuration"],
    ids: Iterable[int],
    reason: str,
    spoils: Literal["weights", "everything"] = "everything",
) -> str:
    """Gives it in the words of a refusal. The reason names the cause and the way on."""
    steps = [Step(Slot(record, key, "doubt"), None, True) for key in ids]
    edit = perform(session, UPGRADE, [ensemble.id], steps, reason, {"spoils": spoils})
    return _worded(session.get_one(Activity, edit.id))


def require_settled(session: Session, ensemble: Ensemble, is_weighted: bool) -> None:
    if is_weighted:
        require_same_action(session, ensemble)
    entries = session.scalars(select(Activity).filter_by(kind=UPGRADE).order_by(Activity.id))
    spoiling = ("weights", "everything") if is_weighted else ("everything",)
    if not (doubts := [entry for entry in entries if entry.parameters.get("spoils") in spoiling]):
        return
    results = select(ensemble_result.c.result_id).filter_by(ensemble_id=ensemble.id)
    # A correlator is also settled by importing it again.
    results = results.where(
        (ensemble_result.c.record != "imported correlator") | ensemble_result.c.is_current
    )
    configurations = (
        select(Configuration.id)
        .join(Replica)
        .where(Replica.simulation_id == ensemble.simulation_id, ~Replica.removed, ~Configuration.removed)
    )
    unsettled = select(Change.id).where(
        (Change.result_id.in_(results) & Change.result_id.not_in(select(Retraction.result_id)))
        | Change.configuration_id.in_(configurations)
    )
    undone = standing_undos(session)
    if standing := [
        _worded(entry)
        for entry in doubts
        if entry.uuid not in undone and session.scalar(unsettled.filter_by(activity_id=entry.id).limit(1))
    ]:
        raise CstardbError("\n  ".join([f"what was stored of {ensemble.name} is in doubt:", *standing]))


def _worded(entry: Activity) -> str:
    return (
        f"{entry.parameters['reason']}. If it is right as it is, run `cstardb undo {entry.id} --reason TEXT`"
    )
