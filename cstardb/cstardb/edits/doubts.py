"""What is stored, and yet must not enter an analysis until the user has settled it.

A doubt is an entry of the log. It is settled by retracting or removing all that it names, or by undoing it.
"""

from collections.abc import Iterable
from typing import Literal

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.edit import perform
from cstardb.edits.unknown_cf import fills_in_cf
from cstardb.errors import CstardbError
from cstardb.physics import how_to_check, listed
from cstardb.storage.activities import UPGRADE, standing_undos
from cstardb.storage.bulk_rows import values_among
from cstardb.storage.changes import SIMULATION, Slot, Step, logged, net
from cstardb.storage.models import Activity, Change, Configuration, Ensemble, Job, Replica, Result, Retraction
from cstardb.storage.models.views import ensemble_configuration, ensemble_result

Spoils = Literal["weights", "everything"]

_OF_THE_ACTION = (*SIMULATION, "kappa", "operator", "multiplicity", "rational")


def raise_doubt(
    session: Session,
    ensemble: Ensemble,
    record: Literal["result", "configuration"],
    ids: Iterable[int],
    reason: str,
    spoils: Spoils = "everything",
) -> str:
    """Gives it in the words of a refusal. The reason names the cause and the way on."""
    steps = [Step(Slot(record, key, "doubt"), None, True) for key in ids]
    edit = perform(session, UPGRADE, [ensemble.id], steps, reason, {"spoils": spoils})
    return _worded(session.get_one(Activity, edit.id))


def require_settled(session: Session, ensemble: Ensemble, is_weighted: bool) -> None:
    if is_weighted and (cause := other_action(session, ensemble)):
        raise CstardbError(cause)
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


def require_fitting_jobs(session: Session, ensemble: Ensemble, result_ids: Iterable[int]) -> None:
    """Signs belong to the field, so a job of an ensemble with the same files and plain quarks can supply them."""
    further = ensemble.simulation.further
    settings = further.in_the_way("sign")
    if not (settings or further.is_unchecked):
        return
    jobs = select(Job.id).join(Result, Result.activity_id == Job.activity_id).distinct()
    jobs = jobs.where(Job.program.is_(None), Job.kind.not_in(("flow", "generate")))
    if job_id := min(values_among(session, jobs, Result.id, result_ids), default=None):
        cause = (
            f"it has {listed(settings)}. Withdraw its results with `cstardb retract job {job_id}`, "
            "and import those of the true quarks"
            if settings
            else how_to_check(ensemble.simulated.name)
        )
        raise CstardbError(f"job {job_id} took the quarks of {ensemble.name} to be plain, but {cause}")


def other_action(session: Session, ensemble: Ensemble) -> str | None:
    """Why its configurations do not sample the ensemble, if so. They follow the parameters of their job."""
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
