"""Waiting for jobs, cancelling one, and ingesting a folder that comes back from elsewhere."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from sqlalchemy import select

from cstardb.errors import CstardbError
from cstardb.jobs import sync
from cstardb.jobs.ingest import ACTIVE_STATES, find_job, ingest_available, require_own
from cstardb.jobs.kind import Kinds
from cstardb.jobs.listing import job_info
from cstardb.jobs.review import review
from cstardb.jobs.schedulers.base import Attempt, Status
from cstardb.jobs.schedulers.registry import scheduler_named
from cstardb.records.jobs import JobInfo
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Job
from cstardb_compute.errors import FormatError
from cstardb_compute.schema.job import JobFolder

# Slurm gives ranks 30 seconds to end, unless a site says otherwise.
_CANCEL_PATIENCE_SECONDS = 60


def follow(
    database: Database,
    kinds: Kinds,
    job_ids: Sequence[int],
    wait: bool,
    progress: Callable[[int, int], None] | None,
    notify: Callable[[str], None] | None,
) -> list[JobInfo]:
    """There is no waiting for a job that cannot start, or be followed from here. Its message then says why."""
    infos: dict[int, JobInfo] = {}
    told: set[str] = set()
    started, waiting = time.monotonic(), list(job_ids)
    while True:
        for job_id in list(waiting):
            status, info = sync.sync(database, kinds, job_id), job_info(database, job_id)
            if status.is_unseen and info.state in ACTIVE_STATES:
                info = replace(info, message=status.detail)
            if info.state not in ACTIVE_STATES or status.state == "elsewhere" or status.is_stuck:
                waiting.remove(job_id)
            elif wait and info.message and (job_id not in infos or infos[job_id].message != info.message):
                remark = "; ".join(filter(None, [f"job {job_id}: {info.message}", status.advice]))
                if notify or status.advice:
                    (notify or logging.getLogger(__name__).warning)(remark)
            if _has_results(info) and (job_id not in waiting or not _has_results(infos.get(job_id))):
                for warning in review(database, kinds, job_id):
                    if (remark := f"job {job_id}: {warning}") not in told:
                        told.add(remark)
                        (notify or logging.getLogger(__name__).warning)(remark)
            infos[job_id] = info
        if progress and wait and infos:
            states = [task.state for info in infos.values() for task in info.tasks]
            progress(len(states) - states.count("pending"), len(states))
        if not (wait and waiting):
            return list(infos.values())
        _pause(started)


def _has_results(job: JobInfo | None) -> bool:
    return job is not None and any(task.state == "done" for task in job.tasks)


def cancel(database: Database, kinds: Kinds, job_id: int, force: bool) -> None:
    with database.write() as session:
        job = require_own(session, find_job(session, job_id), "cancel")
        attempt, scheduler = Attempt.of(job), scheduler_named(job.backend)()
        if job.state not in ACTIVE_STATES:
            return
    # A job that has ended unnoticed keeps the cause of its own end.
    if (status := sync.sync(database, kinds, job_id)).has_ended:
        return
    _mark(database, attempt, is_cancelled=True)
    started = time.monotonic()
    while (status := scheduler.cancel(attempt)).state in ACTIVE_STATES:
        if time.monotonic() > started + _CANCEL_PATIENCE_SECONDS:
            break
        _pause(started)
    if status.has_ended or force:
        sync.conclude(database, kinds, attempt, status if status.has_ended else Status("cancelled"))
    elif status.is_unseen:
        _mark(database, attempt, is_cancelled=False)
        raise CstardbError(
            f"cannot stop job {attempt.job_id}: {status.detail}; if it no longer runs, --force marks it as cancelled"
        )


def ingest_folder(database: Database, kinds: Kinds, path: Path) -> int:
    """Gives the number of the job."""
    folder = JobFolder(path.resolve())
    try:
        uuid = folder.read_job().uuid
    except FormatError as error:
        raise CstardbError(str(error)) from None
    with database.write() as session:
        job = session.scalar(select(Job).where(Job.activity.has(uuid=uuid)))
        if job is None:
            raise CstardbError(f"{folder.job_file}: this is no job of the catalogue {database.name}")
        job_id = require_own(session, job, "ingest").id
        # Ranks that may still run go on writing to the folder that they have.
        if job.state not in ACTIVE_STATES or scheduler_named(job.backend).is_carried:
            job.folder = str(folder.path)
    ingest_available(database, kinds, job_id, folder, ["pending", "failed"])
    return job_id


def _mark(database: Database, attempt: Attempt, is_cancelled: bool) -> None:
    with database.write() as session:
        job = session.get_one(Job, attempt.job_id)
        if attempt.is_current(job) and job.state in ACTIVE_STATES:
            activity = (
                record_activity(session, "job cancel", {"job": job.id}, about=[job.ensemble_id])
                if is_cancelled
                else None
            )
            job.cancelled_by = activity.user_name if activity else None


def _pause(started: float) -> None:
    """Quick at first, and then seldom enough for a busy controller."""
    time.sleep(min(30, 0.25 + (time.monotonic() - started) / 10))
