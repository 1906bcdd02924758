"""Turns planned work into a job, or into another attempt at one, without what other jobs already hold."""

import math
import os
import uuid
from collections.abc import Hashable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.errors import CstardbError
from cstardb.jobs import tracking
from cstardb.jobs.attempt import (
    Launch,
    Preparation,
    for_submission,
    job_file,
    read_split,
    require_valid_split,
    start,
    tasks_for_file,
)
from cstardb.jobs.cost import estimate_cost
from cstardb.jobs.ingest import ACTIVE_STATES, find_job, require_own
from cstardb.jobs.kind import SHARED, Kinds, PlannedTask, Subject, Work
from cstardb.jobs.schedulers.base import Placement, folder_name
from cstardb.jobs.tracking import describe_plan
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Configuration, Ensemble, Job, Task
from cstardb_compute.schema.environment import current_environment


class Claims:
    def __init__(self, session: Session, kinds: Kinds) -> None:
        self._kinds = kinds
        self._holders: dict[Hashable, tuple[float, Job]] = {}
        self._met: dict[Job, set[str]] = {}
        self.last_holder: int | None = None
        for job in session.scalars(select(Job).where(Job.state.in_(ACTIVE_STATES)).order_by(Job.id)).all():
            ensemble = session.get_one(Ensemble, job.ensemble_id)
            query = select(Task.request, Task.label, Task.configuration_id, Configuration.field_id)
            # A job that starts again by itself gives its failed tasks another try.
            states = ["pending", "failed"] if Placement.of(job).resubmit else ["pending"]
            pending = query.outerjoin(Configuration).where(Task.job_id == job.id, Task.state.in_(states))
            for request, label, configuration_id, field_id in session.execute(pending).all():
                subject = Subject(ensemble, label, configuration_id, field_id)
                kinds[job.kind].narrowed(request, subject, partial(self._hold, job))

    def unclaimed(self, kind: str, subject: Subject, request: Any) -> Any:
        """What no job holds of this request, or None."""
        return self._kinds[kind].narrowed(request, subject, partial(self._is_free, subject.label))

    @property
    def overlaps(self) -> list[str]:
        """One line for each job that has held work back so far."""
        return [
            f"job {job.id} ({job.kind}, by {job.activity.user_name}) is already {job.state} with some of this "
            f"work, on {len(labels)} configuration{'s' * (len(labels) > 1)}; that is not launched again"
            for job, labels in self._met.items()
        ]

    def _hold(self, job: Job, piece: Hashable, extent: float) -> bool:
        if piece not in self._holders or extent > self._holders[piece][0]:
            self._holders[piece] = extent, job
        return False

    def _is_free(self, label: str, piece: Hashable, extent: float) -> bool:
        if piece not in self._holders:
            return True
        held, holder = self._holders[piece]
        if extent == SHARED if held == SHARED else extent > held:
            return True
        self._met.setdefault(holder, set()).add(label)
        self.last_holder = holder.id
        return False


def run(database: Database, kinds: Kinds, name: str, work: Work, launch: Launch) -> JobInfo | None:
    """None if there was nothing to launch."""
    scheduler = for_submission(launch.on, launch.site)
    root = launch.work_root(database, scheduler.site)
    if not launch.dry_run:
        tracking.sync_active(database, kinds)
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        require_valid_split(ensemble, launch)
        if not work.plan(session, ensemble):
            return None
        warnings = list(work.warnings(session, ensemble))
    preparation = Preparation(launch, scheduler)
    # Planned again where no other writer can come between the look at the claims and the new job.
    with database.read() if launch.dry_run else database.write() as session:
        ensemble, claims = find_ensemble(session, name), Claims(session, kinds)
        rows = _unclaimed(claims, ensemble, work.kind, work.plan(session, ensemble))
        for overlap in claims.overlaps:
            launch.tell(overlap)
        if not rows:
            return None
        launch.tell(*warnings)
        tasks = tasks_for_file(session, ensemble, rows, scheduler.site.name)
        job = models.Job(
            ensemble_id=ensemble.id,
            kind=work.kind,
            state="queued",
            ranks=1,
            backend=launch.on,
            folder="",
            tasks=rows,
            **work.columns,
        )
        if launch.dry_run:
            job.id, job.activity = 0, _unrecorded_activity(work, launch)
        else:
            inputs = {task.field.paths[0]: task.field.sha256 for task in tasks if task.field}
            inputs |= work.inputs
            job.activity = record_activity(
                session, f"run {work.kind}", work.parameters, launch.seed, inputs, [ensemble.id]
            )
            session.add(job)
            session.flush()
        content = job_file(job, ensemble, tasks, launch)
        attempt = preparation.place(job, content, root / folder_name(job))
        if launch.dry_run:
            estimate = estimate_cost(session, kinds, ensemble, preparation.runnable(content))
            return describe_plan(session, job, scheduler.script(attempt), estimate)
        preparation.write(attempt, content)
        work.on_launch(job.activity.uuid)
    return start(database, kinds, scheduler, attempt, launch)


def _unclaimed(
    claims: Claims, ensemble: models.Ensemble, kind: str, planned: Sequence[PlannedTask]
) -> list[models.Task]:
    rows: list[models.Task] = []
    for task in planned:
        ids = task.configuration[:2] if task.configuration else (None, None)
        request = claims.unclaimed(
            kind, Subject(ensemble, task.label, *ids), msgspec.to_builtins(task.request)
        )
        if request is not None:
            rows.append(
                models.Task(
                    number=len(rows) + 1,
                    label=task.label,
                    configuration_id=ids[0],
                    request=request,
                    state="pending",
                )
            )
    return rows


def _unrecorded_activity(work: Work, launch: Launch) -> models.Activity:
    here = current_environment()
    return models.Activity(
        uuid=str(uuid.UUID(int=0)),
        user_name="",
        host=here.host,
        created_at=datetime.now(UTC),
        code_version=here.code_version,
        parameters=dict(work.parameters),
        seed=launch.seed,
    )


def retry(database: Database, kinds: Kinds, job_id: int, changes: Mapping[str, Any]) -> JobInfo | None:
    """`changes` are arguments of `Launch`; those that are None stay as they were. None if nothing is left."""
    if not changes.get("dry_run"):
        tracking.sync(database, kinds, job_id)
        tracking.sync_active(database, kinds)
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
