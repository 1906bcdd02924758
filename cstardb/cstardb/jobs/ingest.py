"""Moves result files into the catalogue. Each goes in whole or not at all, and never twice."""

import importlib
import pkgutil
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from cstardb import kinds
from cstardb.database import Database, first_line
from cstardb.errors import CstardbError
from cstardb.jobs import local
from cstardb.jobs.tasks import Delivery, RejectedResult
from cstardb.models import Job, Task
from cstardb.rules import COUNT
from cstardb_compute.errors import FormatError
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import JobFolder

ACTIVE_STATES = ("queued", "running")


def find_job(session: Session, job_id: int) -> Job:
    job = session.get(Job, COUNT.check("the number of a job", job_id))
    if job is None:
        raise CstardbError(f"there is no job {job_id}; see `cstardb job list`")
    return job


def ingest_task(database: Database, job_id: int, number: int) -> None:
    with database.write() as session:
        job = session.get_one(Job, job_id)
        task = session.scalars(select(Task).filter_by(job_id=job_id, number=number)).one()
        if task.state == "done":
            return
        folder = JobFolder(Path(job.folder))
        try:
            with session.begin_nested():
                _store(session, job, task, folder)
        except FormatError as error:
            task.state, task.message = "failed", str(error)
        except (RejectedResult, IntegrityError) as error:
            cause = first_line(error.orig if isinstance(error, IntegrityError) else error)
            task.state, task.message = "failed", f"{folder.result_file(number)}: rejected: {cause}"


def conclude(
    database: Database, job_id: int, exit_status: int | None = None, cancelled: bool = False
) -> None:
    """Ingest what is left of a job whose ranks have stopped, and set its final state."""
    _ingest_available(database, job_id)
    with database.write() as session:
        job = session.get_one(Job, job_id)
        folder, counts = JobFolder(Path(job.folder)), Counter(task.state for task in job.tasks)
        progress = f"{counts['done']} of {len(job.tasks)} tasks are done and stored"
        if counts["done"] == len(job.tasks):
            job.state, job.message = "succeeded", None
        elif cancelled or job.state == "cancelled":
            job.state, job.message = "cancelled", f"interrupted; {progress}"
        elif counts["pending"]:
            cause = local.cause_of_death(folder, exit_status)
            job.state, job.message = "failed", f"{cause}; {progress}; the log is {folder.log_file}"
        else:
            job.state, job.message = "failed", progress
        job.finished_at = job.finished_at or datetime.now(UTC)


def sync(database: Database, job_id: int) -> None:
    """Catch up with a job that nobody is watching, for instance after its launcher was killed."""
    with database.read() as session:
        job = find_job(session, job_id)
        job_id = job.id
        is_here = job.activity.host == current_environment().host
        # Only the machine that ran a local job can tell that it has stopped.
        has_stopped = job.state not in ACTIVE_STATES or (is_here and not local.is_alive(str(job.backend_id)))
    if has_stopped:
        conclude(database, job_id)
    else:
        _ingest_available(database, job_id)


def sync_active(database: Database) -> list[int]:
    with database.read() as session:
        job_ids = list(session.scalars(select(Job.id).where(Job.state.in_(ACTIVE_STATES)).order_by(Job.id)))
    for job_id in job_ids:
        sync(database, job_id)
    return job_ids


def _ingest_available(database: Database, job_id: int) -> None:
    with database.read() as session:
        folder = JobFolder(Path(session.get_one(Job, job_id).folder))
        waiting = set(
            session.scalars(select(Task.number).filter_by(job_id=job_id).where(Task.state != "done"))
        )
    for number in sorted(waiting & folder.finished_tasks()):
        ingest_task(database, job_id, number)


def _store(session: Session, job: Job, task: Task, folder: JobFolder) -> None:
    result, task.result_sha256 = folder.read_result(task.number)
    delivery = Delivery(session, job, task, result.output)
    sha256 = delivery.configuration.field.sha256 if task.configuration_id else None
    if (result.job_uuid, result.task, result.field_sha256) != (job.activity.uuid, task.number, sha256):
        raise RejectedResult("it belongs to another job or configuration")
    task.host, task.rank, task.seconds = result.environment.host, result.rank, result.seconds
    task.code_version, task.libraries = result.environment.code_version, result.environment.libraries
    task.state, task.message = "done" if result.error is None else "failed", result.error
    if result.error is None:
        _store_function(job.kind)(delivery)


def _store_function(kind: str) -> Callable[[Delivery], None]:
    if kind not in {module.name for module in pkgutil.iter_modules(kinds.__path__)}:
        raise CstardbError(f"this version of cstardb knows no job of kind {kind!r}")
    store: Callable[[Delivery], None] = importlib.import_module(f"{kinds.__name__}.{kind}").store
    return store
