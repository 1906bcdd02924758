"""Mends what earlier releases stored wrongly, where a migration cannot: it takes the library or the imported files.

`db upgrade` and the merge of an older archive both end here.
"""

from collections import defaultdict

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.storage import models
from cstardb.upgrade import (
    analyses,
    configurations,
    correlators,
    physics,
    programs,
    tables,
    weights,
    withdrawals,
)

_FIRST_SOUND_REVISION = "0019"

# Each takes an ensemble and its activities of earlier releases, and says what it has done.
_REPAIRS = (
    withdrawals.lost_and_revived_results,
    withdrawals.revived_configurations,
    configurations.doubtful_files,
    weights.copied_weights,
    weights.copied_signs,
    weights.weights_among_observables,
    tables.replaced_built_ins,
    tables.mistyped_numbers,
    correlators.doubtful_correlators,
    programs.analyses_of_foreign_values,
    physics.overlooked_physics,
    analyses.analyses_known_to_be_bad,
)


def repair(session: Session, revision: str, last_sound_activity: int = 0) -> tuple[str, ...]:
    """The activities after the given one were stored at this schema revision. Says what was done."""
    if revision >= _FIRST_SOUND_REVISION:
        return ()
    link = models.EnsembleActivity
    linked = select(models.Activity, models.Ensemble).where(
        link.activity_id == models.Activity.id,
        link.ensemble_id == models.Ensemble.id,
        models.Activity.id > last_sound_activity,
    )
    activities = defaultdict(list)
    for activity, ensemble in session.execute(linked.order_by(models.Activity.id)):
        activities[ensemble].append(activity)
    return tuple(
        f"{ensemble.name}: {remark}"
        for ensemble, own in activities.items()
        for mend in _REPAIRS
        for remark in mend(session, ensemble, own)
    )
