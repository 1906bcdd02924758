"""The results that do not fit an ensemble's further parameters."""

import re
from collections.abc import Iterable, Iterator, Sequence

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.other_physics import UNCHECKED, Further, how_to_check, in_the_way, listed
from cstardb.errors import CstardbError
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Ensemble, Factor, Job, Result, WeightTerm


def of_wrong_jobs(session: Session, ensemble: Ensemble, further: Further) -> dict[str, Select[int]]:
    """For each job of the ensemble and its targets that does not implement this physics, by the reason."""
    jobs = select(Job).join(Ensemble).where(Ensemble.simulation_id == ensemble.simulation_id)
    wrong = {}
    for job in session.scalars(jobs.where(Job.program.is_(None)).order_by(Job.id)):
        if settings := in_the_way(further, job.kind):
            reason = f"job {job.id} ran without these settings, and is retracted: {listed(settings)}"
            wrong[reason] = select(Result.id).filter_by(activity_id=job.activity_id)
    return wrong


def require_fitting_jobs(session: Session, ensemble: Ensemble, result_ids: Iterable[int]) -> None:
    """Signs belong to the field, so a job of an ensemble with the same files and plain quarks can supply them."""
    further = ensemble.simulation.further
    settings = in_the_way(further, "sign")
    jobs = select(Job.id).join(Result, Result.activity_id == Job.activity_id)
    jobs = jobs.where(Job.program.is_(None), Job.kind.not_in(("flow", "generate")))
    for batch in batches(result_ids) if settings or UNCHECKED in further else ():
        if job_id := session.scalar(jobs.where(among(Result.id, batch)).limit(1)):
            cause = (
                f"it has {listed(settings)}. Withdraw its results with `cstardb retract job {job_id}`, "
                "and import those of the true quarks"
                if settings
                else how_to_check(ensemble.simulated.name)
            )
            raise CstardbError(f"job {job_id} took the quarks of {ensemble.name} to be plain, but {cause}")


def spoilt_by_change(
    session: Session, ensemble: Ensemble, name: str, old: Sequence[float] | None, new: Sequence[float] | None
) -> Iterator[Select[int]]:
    """None stands for a parameter that is absent."""
    others = {key: x for key, x in ensemble.simulation.further.items() if key != name}
    before, after = (
        of_wrong_jobs(session, ensemble, others if x is None else others | {name: tuple(x)})
        for x in (old, new)
    )
    yield from (results for reason, results in after.items() if reason not in before)
    if (
        (twisted := re.fullmatch(r"twisted (mass|rational) of flavour ([0-9]+)", name))
        and old
        and new is not None
    ):
        flavour, term = ensemble.flavours[int(twisted[2])], "RWTM" if twisted[1] == "mass" else "RWRTM"
        yield select(Factor.id).join(WeightTerm).filter_by(flavour_id=flavour.id, name=term)
