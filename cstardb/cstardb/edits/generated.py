"""The configurations of `run generate` follow the parameters of that time, whatever is amended later."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.attributes import SIMULATION
from cstardb.edits.unknown_cf import fills_in_cf
from cstardb.errors import CstardbError
from cstardb.storage.changes import logged, net
from cstardb.storage.models import Activity, Change, Configuration, Ensemble, Job
from cstardb.storage.models.views import ensemble_configuration

_OF_THE_ACTION = (*SIMULATION, "kappa", "operator", "multiplicity", "rational")


def other_action(session: Session, ensemble: Ensemble) -> str | None:
    """Why its configurations do not sample the ensemble, if so."""
    simulated = ensemble.simulated
    is_own = (Change.ensemble_id == simulated.id) | Change.flavour_id.in_(x.id for x in simulated.flavours)
    if not (changes := list(logged(session, is_own, Change.attribute.in_(_OF_THE_ACTION)))):
        return None
    view = ensemble_configuration.c
    counting = select(view.configuration_id).where(view.ensemble_id == simulated.id, view.thermalised)
    makers = select(Configuration.activity_id).where(Configuration.id.in_(counting))
    for job in session.scalars(
        select(Job).filter_by(kind="generate").where(Job.activity_id.in_(makers))
    ).all():
        began = job.activity.created_at
        since = [x for x in changes if session.get_one(Activity, x.activity_id).created_at > began]
        if slots := {step.slot for step in net(x.step for x in since) if not fills_in_cf(step)}:
            entry = next(x.activity_id for x in reversed(since) if x.step.slot in slots)
            return (
                f"job {job.id} has generated configurations of {simulated.name} with the parameters from before "
                f"entry {entry}, so no weight leads to the present ones. Run `cstardb undo {entry} --reason TEXT`, "
                "and reach another κ with `cstardb target add`; or leave them out with `cstardb ensemble cut`"
            )
    return None


def require_same_action(session: Session, ensemble: Ensemble) -> None:
    if cause := other_action(session, ensemble):
        raise CstardbError(cause)
