"""Warns of results that an earlier version of a user's program has computed."""

from collections.abc import Container, Iterator

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.storage.models import Ensemble, Job, Result
from cstardb.storage.models.views import program_run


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
