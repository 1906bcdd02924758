"""Describes jobs, for `job list` and `job show`."""

from dataclasses import replace

from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from cstardb.jobs.ingest import WITH_STATES_OF_TASKS, find_job
from cstardb.jobs.schedulers.base import Placement
from cstardb.records.jobs import CostEstimate, JobInfo, TaskInfo
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble, Job


def list_jobs(session: Session, ensemble: Ensemble | None) -> list[JobInfo]:
    query = select(Job).options(joinedload(Job.activity), WITH_STATES_OF_TASKS).order_by(Job.id)
    jobs = session.scalars(query.filter_by(ensemble_id=ensemble.id) if ensemble else query)
    return [describe_job(session, job) for job in jobs]


def job_info(database: Database, job_id: int) -> JobInfo:
    with database.read() as session:
        return describe_job(session, find_job(session, job_id, WITH_STATES_OF_TASKS))


def describe_plan(session: Session, job: Job, script: str, estimate: CostEstimate | None) -> JobInfo:
    """For a dry run."""
    return replace(describe_job(session, job), state="planned", script=script, estimate=estimate)


def describe_job(session: Session, job: Job) -> JobInfo:
    activity, placement = job.activity, Placement.of(job)
    return JobInfo(
        id=job.id,
        kind=job.kind,
        ensemble=session.get_one(Ensemble, job.ensemble_id).name,
        state=job.state,
        message=job.message,
        user=activity.user_name,
        host=activity.host,
        created_at=activity.created_at,
        finished_at=job.finished_at,
        ranks=job.ranks,
        seed=activity.seed,
        parameters=activity.parameters,
        code_version=activity.code_version,
        folder=job.folder,
        tasks=tuple(
            TaskInfo(t.label, t.state, t.message, t.host, t.rank, t.seconds, t.solver_seconds, t.iterations)
            for t in job.tasks
        ),
        backend=job.backend,
        backend_id=job.backend_id,
        split=placement.split,
        solver=placement.solver,
        earlier_attempts=placement.earlier,
    )
