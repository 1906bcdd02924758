"""Moves result files into the catalogue. Each goes in whole or not at all, and never twice."""

from collections.abc import Iterable

from sqlalchemy import select
from sqlalchemy.exc import DataError, IntegrityError
from sqlalchemy.orm import Session

from cstardb.activities import may_write
from cstardb.database import Database
from cstardb.drivers import first_line
from cstardb.errors import CstardbError
from cstardb.jobs.registry import store_function
from cstardb.jobs.tasks import Delivery, RejectedResult
from cstardb.models import Job, Task
from cstardb.rules import COUNT
from cstardb_compute.errors import FormatError
from cstardb_compute.schema.job import JobFolder

ACTIVE_STATES = ("queued", "running")


def find_job(session: Session, job_id: int) -> Job:
    job = session.get(Job, COUNT.check("the number of a job", job_id))
    if job is None:
        raise CstardbError(f"there is no job {job_id}; see `cstardb job list`")
    return job


def require_own(session: Session, job: Job, action: str) -> Job:
    if not may_write(session, job.activity):
        raise CstardbError(
            f"you may not {action} job {job.id}: that is for {job.activity.user_name} or an administrator"
        )
    return job


def ingest_available(database: Database, job_id: int, folder: JobFolder, states: Iterable[str]) -> None:
    """The results that the folder has for tasks in these states."""
    with database.read() as session:
        query = select(Task.number).filter_by(job_id=job_id).where(Task.state.in_(states))
        waiting = set(session.scalars(query))
    for number in sorted(waiting & folder.finished_tasks()):
        ingest_task(database, job_id, folder, number)


def ingest_task(database: Database, job_id: int, folder: JobFolder, number: int) -> None:
    with database.write() as session:
        job = session.get_one(Job, job_id)
        task = session.scalars(select(Task).filter_by(job_id=job_id, number=number)).one()
        # Since the caller looked, another process may have stored the file, or a retry put it aside.
        if task.state == "done" or not folder.result_file(number).exists():
            return
        try:
            with session.begin_nested():
                _store(session, job, task, folder)
        except FormatError as error:
            task.state, task.message = "failed", str(error)
        except (RejectedResult, CstardbError, IntegrityError, DataError) as error:
            cause = first_line(getattr(error, "orig", error))
            task.state, task.message = "failed", f"{folder.result_file(number)}: rejected: {cause}"


def _store(session: Session, job: Job, task: Task, folder: JobFolder) -> None:
    result, task.result_sha256 = folder.read_result(task.number)
    delivery = Delivery(session, job, task, result.output)
    sha256 = delivery.configuration.field.sha256 if task.configuration_id else None
    if not result.answers(job.activity.uuid, task.number, sha256):
        raise RejectedResult("it belongs to another job or configuration")
    if not result.answers_request(task.request):
        raise RejectedResult("it answers another request than the job's; it may be from before a retry")
    task.host, task.rank, task.seconds = result.environment.host, result.rank, result.seconds
    task.code_version, task.libraries = result.environment.code_version, result.environment.libraries
    task.state, task.message = "done" if result.error is None else "failed", result.error
    if result.error is None:
        store_function(job.kind)(delivery)
