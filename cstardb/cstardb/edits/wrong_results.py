"""The results that do not fit an ensemble's further parameters."""

from collections.abc import Iterable, Iterator, Sequence

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.physics import Further, how_to_check, listed
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Ensemble, Factor, Job, Result, WeightTerm


def of_wrong_jobs(session: Session, ensemble: Ensemble, further: Further) -> dict[str, Select[int]]:
    """For each job of the ensemble and its targets that does not implement this physics, by the reason."""
    jobs = select(Job).join(Ensemble).where(Ensemble.simulation_id == ensemble.simulation_id)
    wrong = {}
    for job in session.scalars(jobs.where(Job.program.is_(None)).order_by(Job.id)):
        if settings := further.in_the_way(job.kind):
            reason = f"job {job.id} ran without these settings, and is retracted: {listed(settings)}"
            wrong[reason] = select(Result.id).filter_by(activity_id=job.activity_id)
    return wrong


def require_fitting_jobs(session: Session, ensemble: Ensemble, result_ids: Iterable[int]) -> None:
    """Signs belong to the field, so a job of an ensemble with the same files and plain quarks can supply them."""
    further = ensemble.simulation.further
    settings = further.in_the_way("sign")
    jobs = select(Job.id).join(Result, Result.activity_id == Job.activity_id)
    jobs = jobs.where(Job.program.is_(None), Job.kind.not_in(("flow", "generate")))
    for batch in batches(result_ids) if settings or further.is_unchecked else ():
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
    others = {key: x for key, x in ensemble.simulation.further_rows.items() if key != name}
    before, after = (Further.of(others if x is None else others | {name: tuple(x)}) for x in (old, new))
    known = of_wrong_jobs(session, ensemble, before)
    yield from (x for reason, x in of_wrong_jobs(session, ensemble, after).items() if reason not in known)
    for flavour in ensemble.flavours if new is not None else ():
        was, now = before.sea(flavour.position), after.sea(flavour.position)
        factors = select(Factor.id).join(WeightTerm).filter_by(flavour_id=flavour.id)
        if was.twists and was.twists != now.twists:
            yield factors.filter_by(name="RWTM")
        if was.twisted_rational and was.twisted_rational != now.twisted_rational:
            yield factors.filter_by(name="RWRTM")
