"""Brings the catalogue up to date with a job. Every step is safe to repeat, and to run twice at once."""

import os
import re
import shutil
import time
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import UTC, datetime

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.jobs.ingest import ACTIVE_STATES, WITH_STATES_OF_TASKS, find_job, ingest_available
from cstardb.jobs.kind import Kinds
from cstardb.jobs.schedulers.base import Attempt, Status
from cstardb.jobs.schedulers.registry import scheduler_named
from cstardb.storage.activities import may_write
from cstardb.storage.database import Database
from cstardb.storage.models import Job, Task
from cstardb_compute.formats.atomic import remove_leftovers

_PROGRESS = re.compile(r"\d+ of \d+ tasks are done and stored")
_FULL_DISK_BYTES = 1 << 20


def active_jobs(database: Database) -> list[int]:
    with database.read() as session:
        return list(session.scalars(select(Job.id).where(Job.state.in_(ACTIVE_STATES)).order_by(Job.id)))


def sync_active(database: Database, kinds: Kinds) -> None:
    for job_id in active_jobs(database):
        sync(database, kinds, job_id)


def sync(database: Database, kinds: Kinds, job_id: int) -> Status:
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
        conclude(database, kinds, attempt, status)
    else:
        record(database, attempt, status)
        ingest_available(database, kinds, attempt.job_id, attempt.folder, ["pending"])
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


def conclude(database: Database, kinds: Kinds, attempt: Attempt, status: Status) -> None:
    """Ingest what is left of an attempt whose ranks have stopped, and set the job's final state."""
    ingest_available(database, kinds, attempt.job_id, attempt.folder, ["pending", "failed"])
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
        _remove_leftovers(session, kinds, job, attempt)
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


def _remove_leftovers(session: Session, kinds: Kinds, job: Job, attempt: Attempt) -> None:
    """Of ranks that were killed. The job still holds its work, so no other is writing the same files."""
    attempt.folder.remove_marks()
    remove_leftovers(attempt.folder.path)
    remove_leftovers(attempt.folder.result_file(0).parent)
    if outputs := kinds[job.kind].outputs:
        names = defaultdict(list)
        # A requeued job may have finished a task in which it was killed before.
        for request in session.scalars(select(Task.request).filter_by(job_id=job.id)):
            for path in outputs(request):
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
