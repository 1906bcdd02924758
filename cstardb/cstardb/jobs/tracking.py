"""Follows launched jobs, and brings the catalogue up to date with them. Every step is safe to repeat."""

import logging
import os
import re
import shutil
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from cstardb.errors import CstardbError
from cstardb.jobs.ingest import WITH_STATES_OF_TASKS, find_job, ingest_available, require_own
from cstardb.jobs.kind import kind_named
from cstardb.jobs.schedulers.base import Attempt, Placement, Scheduler, Status
from cstardb.jobs.schedulers.carried import Carried
from cstardb.jobs.schedulers.local import Local
from cstardb.jobs.schedulers.slurm import Slurm
from cstardb.records.jobs import JobInfo, TaskInfo
from cstardb.storage.activities import may_write, record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble, Job
from cstardb.storage.models.provenance import ACTIVE_STATES
from cstardb_compute.errors import FormatError
from cstardb_compute.formats.atomic import remove_leftovers
from cstardb_compute.schema.job import JobFolder

_SCHEDULERS: dict[str, type[Scheduler]] = {kind.name: kind for kind in (Local, Slurm, Carried)}
_PROGRESS = re.compile(r"\d+ of \d+ tasks are done and stored")
_FULL_DISK_BYTES = 1 << 20
# Slurm gives ranks 30 seconds to end, unless a site says otherwise.
_CANCEL_PATIENCE_SECONDS = 60


def scheduler_named(name: str) -> type[Scheduler]:
    if name not in _SCHEDULERS:
        raise CstardbError(f"a job runs on {' or '.join(_SCHEDULERS)}, not on {name!r}")
    return _SCHEDULERS[name]


def active_jobs(database: Database) -> list[int]:
    with database.read() as session:
        return list(session.scalars(select(Job.id).where(Job.state.in_(ACTIVE_STATES)).order_by(Job.id)))


def sync_active(database: Database) -> None:
    for job_id in active_jobs(database):
        sync(database, job_id)


def sync(database: Database, job_id: int) -> Status:
    """A job that this user may not write is left alone."""
    with database.read() as session:
        job = find_job(session, job_id, WITH_STATES_OF_TASKS)
        attempt, backend, is_active = Attempt.of(job), job.backend, job.state in ACTIVE_STATES
        if not may_write(session, job.activity):
            return (
                Status("elsewhere", f"it is for {job.activity.user_name} to sync")
                if is_active
                else Status("stopped")
            )
    # The scheduler is asked first: once it says that the ranks have stopped, all results are there.
    status = scheduler_named(backend)().status(attempt) if is_active else Status("stopped")
    if status.has_ended:
        conclude(database, attempt, status)
    else:
        record(database, attempt, status)
        ingest_available(database, attempt.job_id, attempt.folder, ["pending"])
    return status


def record(database: Database, attempt: Attempt, status: Status) -> None:
    """Notes the status of an attempt that goes on. What cannot be seen changes nothing."""
    if status.is_unseen:
        return
    with database.write() as session:
        job = session.get_one(Job, attempt.job_id)
        if attempt.is_current(job) and job.state in ACTIVE_STATES:
            job.state, job.message = status.state, status.detail
            job.backend_id = status.backend_id or job.backend_id
            if status.placement:
                job.placement = msgspec.to_builtins(status.placement)


def leave_open(database: Database, attempt: Attempt) -> None:
    """The scheduler may yet list the attempt, so its time to do that starts now and outlasts this process."""
    placement = msgspec.structs.replace(attempt.placement, launcher=None, since=time.time())
    with suppress(CstardbError):
        record(database, attempt, Status("queued", placement=placement))


def conclude(database: Database, attempt: Attempt, status: Status) -> None:
    """Ingest what is left of an attempt whose ranks have stopped, and set the job's final state."""
    ingest_available(database, attempt.job_id, attempt.folder, ["pending", "failed"])
    with database.write() as session:
        job = find_job(session, attempt.job_id, WITH_STATES_OF_TASKS)
        if not attempt.is_current(job):
            return
        counts = Counter(task.state for task in job.tasks)
        is_complete = counts["done"] == len(job.tasks)
        progress = f"{counts['done']} of {len(job.tasks)} tasks are done and stored"
        if job.state not in ACTIVE_STATES:
            # Results may arrive after the end. The cause of that end stands unless they complete the job.
            if (message := _PROGRESS.sub(progress, job.message or "")) != (job.message or ""):
                job.state, job.message = ("succeeded", None) if is_complete else (job.state, message)
            return
        _remove_leftovers(session, job, attempt)
        if is_complete and status.state != "failed":
            job.state, job.message = "succeeded", None
        elif job.cancelled_by or status.state == "cancelled":
            cause = f"cancelled by {job.cancelled_by}" if job.cancelled_by else status.detail
            job.state, job.message = "cancelled", f"{cause}; {progress}"
        elif counts["pending"] or status.state == "failed":
            parts = (status.detail, _state_of_folder(attempt), progress, _where_the_log_is(attempt))
            job.state, job.message = "failed", "; ".join(filter(None, parts))
        else:
            job.state, job.message = "failed", progress
        job.backend_id, job.finished_at = status.backend_id or job.backend_id, datetime.now(UTC)


def _remove_leftovers(session: Session, job: Job, attempt: Attempt) -> None:
    """Of ranks that were killed. The job still holds its work, so no other is writing the same files."""
    attempt.folder.remove_marks()
    remove_leftovers(attempt.folder.path)
    remove_leftovers(attempt.folder.result_file(0).parent)
    names = defaultdict(list)
    for path in kind_named(job.kind).outputs(session, job):
        file = attempt.folder.path / path
        names[file.parent].append(file.name)
    for folder, files in names.items():
        remove_leftovers(folder, files)


def _state_of_folder(attempt: Attempt) -> str | None:
    """On a full disk the ranks cannot even log why they stop."""
    path = attempt.folder.path
    try:
        return f"the disk of {path} is full" if shutil.disk_usage(path).free < _FULL_DISK_BYTES else None
    except OSError as error:
        return f"{path} cannot be read: {error.strerror}"


def _where_the_log_is(attempt: Attempt) -> str | None:
    files = [file for file in attempt.log_files if os.access(file, os.R_OK)]
    if len(files) > 1:
        return f"`cstardb job logs {attempt.job_id}` shows the logs"
    return f"the log is {files[0]}" if files else None


def follow(
    database: Database,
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
            status, info = sync(database, job_id), job_info(database, job_id)
            if status.is_unseen and info.state in ACTIVE_STATES:
                info = replace(info, message=status.detail)
            if info.state not in ACTIVE_STATES or status.state == "elsewhere" or status.is_stuck:
                waiting.remove(job_id)
            elif wait and info.message and (job_id not in infos or infos[job_id].message != info.message):
                remark = "; ".join(filter(None, [f"job {job_id}: {info.message}", status.advice]))
                if notify or status.advice:
                    (notify or logging.getLogger(__name__).warning)(remark)
            if _has_results(info) and (job_id not in waiting or not _has_results(infos.get(job_id))):
                for warning in review(database, job_id):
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


def cancel(database: Database, job_id: int, force: bool) -> None:
    with database.write() as session:
        job = require_own(session, find_job(session, job_id), "cancel")
        attempt, scheduler = Attempt.of(job), scheduler_named(job.backend)()
        if job.state not in ACTIVE_STATES:
            return
    # A job that has ended unnoticed keeps the cause of its own end.
    if (status := sync(database, job_id)).has_ended:
        return
    _mark(database, attempt, is_cancelled=True)
    started = time.monotonic()
    while (status := scheduler.cancel(attempt)).state in ACTIVE_STATES:
        if time.monotonic() > started + _CANCEL_PATIENCE_SECONDS:
            break
        _pause(started)
    if status.has_ended or force:
        conclude(database, attempt, status if status.has_ended else Status("cancelled"))
    elif status.is_unseen:
        _mark(database, attempt, is_cancelled=False)
        raise CstardbError(
            f"cannot stop job {attempt.job_id}: {status.detail}; if it no longer runs, --force marks it as cancelled"
        )


def ingest_folder(database: Database, path: Path) -> int:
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
    ingest_available(database, job_id, folder, ["pending", "failed"])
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


def review(database: Database, job_id: int) -> list[str]:
    with database.read() as session:
        job = session.get_one(Job, job_id)
        return kind_named(job.kind).review(session, job)


def list_jobs(session: Session, ensemble: Ensemble | None) -> list[JobInfo]:
    query = select(Job).options(joinedload(Job.activity), WITH_STATES_OF_TASKS).order_by(Job.id)
    jobs = session.scalars(query.filter_by(ensemble_id=ensemble.id) if ensemble else query)
    return [describe_job(session, job) for job in jobs]


def job_info(database: Database, job_id: int) -> JobInfo:
    with database.read() as session:
        return describe_job(session, find_job(session, job_id, WITH_STATES_OF_TASKS))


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
