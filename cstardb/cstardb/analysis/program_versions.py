"""Keeps the results of the versions of a user's program apart."""

from collections.abc import Container, Iterator, Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.analysis.unavailable import UnavailableError
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Ensemble, Job, Result
from cstardb.storage.models.views import program_run


def require_one_version(session: Session, name: str, result_ids: Sequence[int]) -> None:
    """Of the rows of one value or correlator. Two versions may compute different things under one name."""
    query = select(Job.id, Job.program, Job.fingerprint).join(Result, Result.activity_id == Job.activity_id)
    query = query.where(Job.program.is_not(None)).distinct()
    jobs = sorted(
        {x for ids in batches(result_ids) for x in session.execute(query.where(among(Result.id, ids)))}
    )
    if earlier := [job for job in jobs if job.fingerprint != jobs[-1].fingerprint]:
        other, newest = earlier[-1], jobs[-1]
        what = f"two versions of the program {newest.program}"
        what = (
            what if other.program == newest.program else f"the programs {other.program} and {newest.program}"
        )
        raise UnavailableError(
            f"{name} would average the results of {what}, from the jobs {other.id} and {newest.id}. Finish the "
            f"newer one with `cstardb run program`, or withdraw the older with `cstardb retract job {other.id}`"
        )


def version_warnings(session: Session, ensemble: Ensemble, used: Container[int]) -> Iterator[str]:
    run = program_run.c
    query = select(run.program, run.fingerprint, run.job_id).filter_by(ensemble_id=ensemble.id).distinct()
    jobs = session.execute(query.order_by(run.job_id)).all()
    newest = {program: fingerprint for program, fingerprint, _ in jobs}
    for program, fingerprint, job_id in jobs:
        results = select(Result.id).filter_by(activity_id=session.get_one(Job, job_id).activity_id)
        if fingerprint != newest[program] and (count := sum(key in used for key in session.scalars(results))):
            yield (
                f"{count} of the results are from job {job_id}, which ran an earlier version of the program {program}; "
                f"`cstardb run program` replaces them, and `cstardb retract job {job_id}` withdraws them"
            )
