"""Lets the kind of a job look over the results that it has stored so far."""

from cstardb.jobs.kind import Kinds
from cstardb.storage.database import Database
from cstardb.storage.models import Job


def review(database: Database, kinds: Kinds, job_id: int) -> list[str]:
    with database.read() as session:
        job = session.get_one(Job, job_id)
        look_over = kinds[job.kind].review
        return look_over(session, job) if look_over else []
