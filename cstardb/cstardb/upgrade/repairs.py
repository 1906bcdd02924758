"""Mends what earlier releases stored wrongly, where a migration cannot: it takes the library or the imported files.

`db upgrade` and the merge of an older archive both end here.
"""

from collections import defaultdict

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.storage.models import Activity, Ensemble, EnsembleActivity

_FIRST_SOUND_REVISION = "0019"


def repair(session: Session, revision: str, last_sound_activity: int = 0) -> tuple[str, ...]:
    """The activities after the given one were stored at this schema revision. Says what was done."""
    if revision >= _FIRST_SOUND_REVISION:
        return ()
    # They load the readers of all formats, which most merges do not need.
    from cstardb.upgrade import analyses, configurations, correlators, physics, weights, withdrawals
    from cstardb.upgrade.old_rows import OldRows

    repairs = (
        withdrawals.lost_and_revived_results,
        configurations.revived_configurations,
        configurations.doubtful_files,
        weights.copied_weights,
        weights.copied_signs,
        weights.weights_among_observables,
        analyses.with_replaced_built_ins,
        configurations.mistyped_numbers,
        correlators.doubtful_correlators,
        analyses.with_foreign_values,
        physics.overlooked_physics,
        analyses.known_to_be_bad,
    )
    linked = select(Activity, Ensemble).where(
        EnsembleActivity.activity_id == Activity.id,
        EnsembleActivity.ensemble_id == Ensemble.id,
        Activity.id > last_sound_activity,
    )
    activities, remarks = defaultdict(list), []
    for activity, ensemble in session.execute(linked.order_by(Activity.id)):
        activities[ensemble].append(activity)
    for ensemble, own in activities.items():
        old = OldRows(session, ensemble, own)
        for mend in repairs:
            mend(old)
        remarks += [f"{ensemble.name}: {remark}" for remark in old.remarks]
    return tuple(remarks)
