"""The results of a job fall when its ensemble turns out to have physics that the job does not implement."""

from sqlalchemy.orm import Session

from cstardb.edits.attributes import apply_steps
from cstardb.edits.consequences import covering
from cstardb.edits.wrong_results import of_wrong_jobs
from cstardb.storage.models import Ensemble


def retract_wrong_jobs(session: Session, ensemble: Ensemble, activity_id: int) -> list[str]:
    """As a part of the activity that has changed the settings, so that both are undone together. Gives the reasons."""
    reasons = []
    for reason, results in of_wrong_jobs(session, ensemble, ensemble.simulation.further).items():
        if steps := covering(session, set(session.scalars(results)), reason):
            apply_steps(session, activity_id, steps)
            reasons += [reason] * any(step.old is None for step in steps)
    return reasons
