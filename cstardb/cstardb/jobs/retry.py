"""Another attempt at the tasks that a job has left undone, under the same number and with the same seed."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.jobs import sync
from cstardb.jobs.claims import Claims
from cstardb.jobs.cost import estimate_cost
from cstardb.jobs.ingest import ACTIVE_STATES, find_job, require_own
from cstardb.jobs.kind import Kinds
from cstardb.jobs.launch_settings import Launch, read_split
from cstardb.jobs.listing import describe_plan
from cstardb.jobs.overlap import Subject
from cstardb.jobs.preparation import Preparation, job_file, require_valid_split, tasks_for_file
from cstardb.jobs.schedulers.base import Placement, folder_name
from cstardb.jobs.schedulers.registry import for_submission
from cstardb.jobs.start import start
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database


def retry(database: Database, kinds: Kinds, job_id: int, changes: Mapping[str, Any]) -> JobInfo | None:
    """`changes` are arguments of `Launch`; those that are None stay as they were. None if nothing is left."""
    if not changes.get("dry_run"):
        sync.sync(database, kinds, job_id)
        sync.sync_active(database, kinds)
    with database.read() as session:
        job = _ended_job(session, job_id)
        if job.state == "succeeded":
            return None
        launch = _as_before(job, changes)
        require_valid_split(session.get_one(models.Ensemble, job.ensemble_id), launch)
    scheduler = for_submission(launch.on, launch.site)
    preparation = Preparation(launch, scheduler)
    with database.read() if launch.dry_run else database.write() as session:
        job = _ended_job(session, job_id)
        ensemble = session.get_one(models.Ensemble, job.ensemble_id)
        if launch.dry_run:
            _detach(session, job)
        if not (rows := _plan_the_rest(session, kinds, job, ensemble, launch)):
            job.state, job.message = "succeeded", None
            return None
        folder = Path(job.folder)
        if launch.work_dir or not os.access(folder, os.W_OK):
            folder = launch.work_root(database, scheduler.site) / folder_name(job)
        tasks = tasks_for_file(session, ensemble, rows, scheduler.site.name)
        content = job_file(job, ensemble, tasks, launch)
        ending = f"{' '.join(filter(None, [job.backend, job.backend_id]))} {job.state}: {job.message}"
        attempt = preparation.place(job, content, folder, (*Placement.of(job).earlier, ending))
        if launch.dry_run:
            estimate = estimate_cost(session, kinds, ensemble, preparation.runnable(content))
            return describe_plan(session, job, scheduler.script(attempt), estimate)
        record_activity(
            session, "job retry", {"job": job.id, "on": launch.on, "tasks": len(rows)}, about=[ensemble.id]
        )
        preparation.write(attempt, content)
    return start(database, kinds, scheduler, attempt, launch)


def _ended_job(session: Session, job_id: int) -> models.Job:
    job = require_own(session, find_job(session, job_id), "retry")
    if (ensemble := session.get_one(models.Ensemble, job.ensemble_id)).removed:
        raise CstardbError(f"job {job.id} belongs to {ensemble.name}, which has been removed")
    if job.state in ACTIVE_STATES:
        raise CstardbError(
            f"job {job.id} is still {job.state}; wait for it, or run `cstardb job cancel {job.id}`"
        )
    return job


def _as_before(job: models.Job, changes: Mapping[str, Any]) -> Launch:
    before, given = Placement.of(job), {name: value for name, value in changes.items() if value is not None}
    split = read_split(given.get("split", before.split))
    team_size = (given["program"].resources.ranks or 1) if "program" in given else math.prod(split)
    kept: dict[str, Any] = {
        "on": job.backend,
        "site": before.site if given.get("on", job.backend) == job.backend else None,
        "split": split,
        "solver": before.solver,
        "ranks": None if job.ranks % team_size else job.ranks,
        "seed": job.activity.seed or 0,
    }
    return Launch(**kept | given)


def _detach(session: Session, job: models.Job) -> None:
    """So that a dry run may change these rows without storing them."""
    for row in (*job.tasks, job.activity, job):
        session.expunge(row)


def _plan_the_rest(
    session: Session, kinds: Kinds, job: models.Job, ensemble: models.Ensemble, launch: Launch
) -> list[models.Task]:
    """Results may have been added or retracted since the job was planned, so its tasks ask anew."""
    rest = [task for task in job.tasks if task.state != "done"]
    planned = kinds[job.kind].work(job.activity.parameters).plan(session, ensemble) if rest else ()
    # A label changes with the name of its replica.
    requests = {x.configuration.configuration_id if x.configuration else x.label: x.request for x in planned}
    field_ids = {
        x.configuration.configuration_id: x.configuration.field_id for x in planned if x.configuration
    }
    for task in rest:
        if wanted := requests.get(task.configuration_id or task.label):
            task.request = msgspec.to_builtins(wanted)
        elif task.configuration_id and session.get_one(models.Configuration, task.configuration_id).removed:
            task.state, task.message = "done", "its configuration has been removed"
        else:
            task.state, task.message = "done", "its results have reached the catalogue by another way"
    rest = [task for task in rest if task.state != "done"]
    claims = Claims(session, kinds)
    for task in rest:
        subject = Subject(
            ensemble, task.label, task.configuration_id, field_ids.get(task.configuration_id or 0)
        )
        # A task that is wholly left to another job would be neither done nor to do.
        if (request := claims.unclaimed(job.kind, subject, task.request)) is None:
            raise CstardbError(
                f"job {claims.last_holder} is already queued or running with the work on {task.label}; "
                f"retry job {job.id} when that has ended"
            )
        task.request, task.state, task.message = request, "pending", None
    for overlap in claims.overlaps:
        launch.tell(overlap)
    return rest
