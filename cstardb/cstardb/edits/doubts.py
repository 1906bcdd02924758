"""Stored results that spoil a weight unless the user knows better.

A doubt is an entry of the log. It is settled by retracting the results that it names, or by undoing it.
"""

from collections.abc import Iterable

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.performing import perform
from cstardb.edits.undo import standing_undos
from cstardb.storage.activities import UPGRADE
from cstardb.storage.changes import Slot, Step
from cstardb.storage.models import Activity, Change, Ensemble, Retraction
from cstardb.storage.models.views import ensemble_result


def raise_doubt(session: Session, ensemble: Ensemble, result_ids: Iterable[int], reason: str) -> str:
    """Gives it in the words of a refusal."""
    steps = [Step(Slot("result", key, "doubt"), None, True) for key in result_ids]
    return _worded(session.get_one(Activity, perform(session, UPGRADE, [ensemble.id], steps, reason).id))


def standing_doubts(session: Session, ensemble: Ensemble) -> list[str]:
    own = select(ensemble_result.c.result_id).filter_by(ensemble_id=ensemble.id)
    doubted = select(Change.id).where(
        Change.attribute == "doubt",
        Change.result_id.not_in(select(Retraction.result_id)),
        Change.result_id.in_(own),
    )
    return [
        _worded(entry)
        for entry in session.scalars(select(Activity).filter_by(kind=UPGRADE).order_by(Activity.id)).all()
        if session.scalar(doubted.filter_by(activity_id=entry.id).limit(1))
        and entry.uuid not in standing_undos(session)
    ]


def _worded(entry: Activity) -> str:
    return (
        f"{entry.parameters['reason']}. If it is right as it is, run `cstardb undo {entry.id} --reason TEXT`"
    )
