"""Moves result files into the catalogue. Each goes in whole or not at all, and never twice."""

import re
from collections.abc import Iterable, Sequence

from msgspec.structs import asdict
from sqlalchemy import select
from sqlalchemy.exc import DataError, IntegrityError
from sqlalchemy.orm import Session, defer, selectinload
from sqlalchemy.orm.interfaces import ORMOption

from cstardb.errors import CstardbError
from cstardb.jobs.kind import Delivery, Intake, RejectedResult, kind_named
from cstardb.storage.activities import may_write
from cstardb.storage.bulk_rows import batches
from cstardb.storage.database import Database, first_line
from cstardb.storage.models import Configuration, GaugeField, Job, Task
from cstardb.text.value_checks import COUNT
from cstardb_compute.errors import FormatError
from cstardb_compute.schema.job import JobFolder, Result

# One transaction: long enough to be worth its fixed costs, and short enough for the writers who wait.
FILES_AT_ONCE = 250

WITH_STATES_OF_TASKS = selectinload(Job.tasks).options(
    defer(Task.request), defer(Task.libraries), defer(Task.seconds_by_part), defer(Task.details)
)
"""Spares the JSON, which is most of a task."""


def find_job(session: Session, job_id: int, *options: ORMOption) -> Job:
    job = session.get(Job, COUNT.check("the number of a job", job_id), options=options)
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
    for numbers in batches(sorted(waiting & folder.finished_tasks()), FILES_AT_ONCE):
        ingest_tasks(database, job_id, folder, numbers)


def ingest_tasks(database: Database, job_id: int, folder: JobFolder, numbers: Sequence[int]) -> None:
    with database.write() as session:
        _store_or_divide(session, session.get_one(Job, job_id), folder, numbers)


def _store_or_divide(session: Session, job: Job, folder: JobFolder, numbers: Sequence[int]) -> None:
    """If a file is rejected, each half is tried by itself, until the good ones are in."""
    try:
        with session.begin_nested():
            _store(session, job, folder, numbers)
    except (RejectedResult, CstardbError, IntegrityError, DataError, OverflowError) as error:
        if half := len(numbers) // 2:
            _store_or_divide(session, job, folder, numbers[:half])
            _store_or_divide(session, job, folder, numbers[half:])
        else:
            task = session.scalars(select(Task).filter_by(job_id=job.id, number=numbers[0])).one()
            cause = _in_plain_words(error)
            if not cause.startswith(str(folder.path)):  # The output of a program names itself.
                cause = f"{folder.result_file(task.number)}: rejected: {cause}"
            task.state, task.message = "failed", cause


def _in_plain_words(error: Exception) -> str:
    """Each database has its own wording, and none is meant for the user."""
    if isinstance(error, RejectedResult | CstardbError):
        return str(error)
    said = first_line(getattr(error, "orig", error))
    if not isinstance(error, IntegrityError):
        return "it holds a number or a text that the catalogue cannot store"
    named = re.search(r'constraint (?:failed: |")(?:pk_|uq_|ck_)?(\w+)', said)
    subject = named[1].replace("_", " ") if named else "row"
    if "unique" in said.lower():
        return f"it repeats an entry ({subject}) of its own or of the catalogue"
    if "check" in said.lower():
        return f"it holds an impossible value, which breaks the catalogue's constraint on {subject}"
    return "a value is missing or not finite, or refers to something that the catalogue does not have"


def _store(session: Session, job: Job, folder: JobFolder, numbers: Sequence[int]) -> None:
    # Since the caller looked, another process may have stored a file, or a retry put it aside.
    query = select(Task, GaugeField.id, GaugeField.sha256).select_from(Task).outerjoin(Configuration)
    query = query.outerjoin(GaugeField).where(
        Task.job_id == job.id, Task.number.in_(numbers), Task.state != "done"
    )
    if not (waiting := session.execute(query.order_by(Task.number)).all()):
        return
    kind, intake = kind_named(job.kind), Intake(session, job, [row[0] for row in waiting], folder.path)
    kind.require_fit(intake.ensemble)
    for task, field_id, sha256 in waiting:
        if (result := _read(task, folder)) is None:
            continue
        if not result.answers(job.activity.uuid, task.number, sha256):
            raise RejectedResult("it belongs to another job or configuration")
        if not result.answers_request(task.request):
            raise RejectedResult("it answers another request than the job's; it may be from before a retry")
        task.host, task.rank, task.seconds = result.environment.host, result.rank, result.seconds
        task.code_version, task.libraries = result.environment.code_version, result.environment.libraries
        for name, value in asdict(result.effort).items() if result.effort else ():
            setattr(task, name, value)
        task.state, task.message = "done" if result.error is None else "failed", result.error
        if result.error is None:
            kind.store(kind.read(task.request), Delivery(intake, task, field_id, result.output))
    intake.write()


def _read(task: Task, folder: JobFolder) -> Result | None:
    try:
        result, task.result_sha256 = folder.read_result(task.number)
    except FormatError as error:
        if folder.result_file(task.number).exists():
            task.state, task.message = "failed", str(error)
        return None
    return result
