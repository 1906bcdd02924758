"""Turns planned work into a job, or into another attempt at one, without what other jobs already hold."""

import os
import uuid
from collections.abc import Callable, Hashable, Sequence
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
    Launcher,
    Teams,
    read_split,
    require_valid_split,
    scheduler_for,
    tasks_for_file,
    telling_once,
    work_root,
)
from cstardb.jobs.ingest import find_job, require_own
from cstardb.jobs.kind import SHARED, Kind, PlannedTask, Subject, kind_named
from cstardb.jobs.schedulers.base import Placement, folder_name
from cstardb.options.common import Notify
from cstardb.options.jobs import Generate, Measurement, Retry
from cstardb.records.jobs import JobInfo
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Activity, Configuration, Ensemble, Job, Task
from cstardb.storage.models.provenance import ACTIVE_STATES
from cstardb_compute.schema.environment import current_environment

Choose = Callable[[Session, Ensemble, Kind[Any], Sequence[PlannedTask]], Sequence[PlannedTask]]
"""Picks those of the planned tasks that are to run."""


class Claims:
    """Keeps a new job from work that is already queued or running: the pending tasks of unfinished jobs.

    Writers take turns, so a command that reads these and adds its own job in one transaction cannot be overtaken.
    """

    def __init__(self, session: Session) -> None:
        self._holders: dict[Hashable, tuple[float, Job]] = {}
        self._met: dict[Job, set[str]] = {}
        self.last_holder: int | None = None
        for job in session.scalars(select(Job).where(Job.state.in_(ACTIVE_STATES)).order_by(Job.id)).all():
            kind, ensemble = kind_named(job.kind), session.get_one(Ensemble, job.ensemble_id)
            query = select(Task.request, Task.label, Task.configuration_id, Configuration.field_id)
            # A job that starts again by itself gives its failed tasks another try.
            states = ["pending", "failed"] if Placement.of(job).resubmit else ["pending"]
            pending = query.outerjoin(Configuration).where(Task.job_id == job.id, Task.state.in_(states))
            for request, label, configuration_id, field_id in session.execute(pending).all():
                subject = Subject(ensemble, label, configuration_id, field_id)
                kind.narrow(kind.read(request), subject, partial(self._hold, job))

    def unclaimed(self, kind: Kind[Any], ensemble: Ensemble, task: PlannedTask) -> Any:
        """What no job holds of the task's request, as plain data, or None."""
        ids = task.configuration[:2] if task.configuration else (None, None)
        rest = kind.narrow(
            task.request, Subject(ensemble, task.label, *ids), partial(self._is_free, task.label)
        )
        return msgspec.to_builtins(rest)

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


def run(database: Database, options: Measurement | Generate, choose: Choose | None = None) -> JobInfo | None:
    """Launches the kind of job that these options are for. None if there was nothing to launch."""
    split, scheduler = read_split(options.split), scheduler_for(options.on, options.site)
    root, tell = work_root(database, scheduler, options.work_dir), telling_once(options.notify)

    def plan(session: Session, ensemble: Ensemble) -> Sequence[PlannedTask]:
        planned = kind.plan(session, ensemble)
        return choose(session, ensemble, kind, planned) if choose else planned

    if not options.dry_run:
        tracking.sync_active(database)
    with database.read() as session:
        ensemble = find_ensemble(session, options.name)
        kind = kind_named(type(options).__name__.lower()).asked(session, ensemble, options, root)
        teams = Teams.of(split, kind.team(split), options.ranks)
        require_valid_split(ensemble, split)
        if not (planned := plan(session, ensemble)):
            return None
        warnings = kind.warnings(session, ensemble, planned)
    launcher = Launcher(database, kind, scheduler, teams, options, tell)
    # Planned again where no other writer can come between the look at the claims and the new job.
    with database.read() if options.dry_run else database.write() as session:
        ensemble, claims = find_ensemble(session, options.name), Claims(session)
        rows = _unclaimed(claims, kind, ensemble, plan(session, ensemble))
        for remark in [*claims.overlaps, *(warnings if rows else ())]:
            tell(remark)
        if not rows:
            return None
        tasks = tasks_for_file(session, ensemble, rows, scheduler.site.name)
        job = Job(
            ensemble_id=ensemble.id,
            kind=kind.name,
            state="queued",
            ranks=1,
            backend=scheduler.name,
            folder="",
            tasks=rows,
            **kind.columns,
        )
        if options.dry_run:
            job.id, job.activity = 0, _unrecorded_activity(kind)
        else:
            inputs = {task.field.paths[0]: task.field.sha256 for task in tasks if task.field}
            job.activity = record_activity(
                session,
                f"run {kind.name}",
                kind.parameters,
                kind.seed,
                {**inputs, **kind.inputs},
                [ensemble.id],
            )
            session.add(job)
            session.flush()
        attempt, content = launcher.place(job, ensemble, tasks, root / folder_name(job))
        if options.dry_run:
            return launcher.describe(session, job, attempt, content)
        launcher.write(attempt, content)
    return launcher.start(attempt)


def _unclaimed(
    claims: Claims, kind: Kind[Any], ensemble: Ensemble, planned: Sequence[PlannedTask]
) -> list[Task]:
    rows: list[Task] = []
    for task in planned:
        if (request := claims.unclaimed(kind, ensemble, task)) is not None:
            key = task.configuration.configuration_id if task.configuration else None
            rows.append(
                Task(
                    number=len(rows) + 1,
                    label=task.label,
                    configuration_id=key,
                    request=request,
                    state="pending",
                )
            )
    return rows


def _unrecorded_activity(kind: Kind[Any]) -> Activity:
    here = current_environment()
    return Activity(
        uuid=str(uuid.UUID(int=0)),
        user_name="",
        host=here.host,
        created_at=datetime.now(UTC),
        code_version=here.code_version,
        parameters=dict(kind.parameters),
        seed=kind.seed,
    )


def retry(database: Database, options: Retry) -> JobInfo | None:
    """Another attempt at what a job has left undone, under its number and with its seed. None if nothing is left."""
    tell = telling_once(options.notify)
    if not options.dry_run:
        tracking.sync(database, options.job_id)
        tracking.sync_active(database)
    with database.read() as session:
        job = _ended_job(session, options.job_id)
        if options.recipe and "recipe" not in job.activity.parameters:
            raise CstardbError(f"job {job.id} is one of `run {job.kind}`, which has no recipe")
        if job.state == "succeeded":
            return None
        kind, before = kind_named(job.kind).retried(session, job, options), Placement.of(job)
        kind.solver = options.solver or before.solver
        split = read_split(before.split if options.split is None else options.split)
        size, _ = team = kind.team(split)
        teams = Teams.of(split, team, options.ranks or (None if job.ranks % size else job.ranks))
        require_valid_split(session.get_one(Ensemble, job.ensemble_id), split)
        on = options.on or job.backend
        scheduler = scheduler_for(on, options.site or (before.site if on == job.backend else None))
    launcher = Launcher(database, kind, scheduler, teams, options, tell)
    with database.read() if options.dry_run else database.write() as session:
        job = _ended_job(session, options.job_id)
        ensemble = session.get_one(Ensemble, job.ensemble_id)
        if options.dry_run:
            _detach(session, job)
        if not (rows := _plan_the_rest(session, kind, job, ensemble, tell)):
            job.state, job.message = "succeeded", None
            return None
        folder = Path(job.folder)
        if options.work_dir or not os.access(folder, os.W_OK):
            folder = work_root(database, scheduler, options.work_dir) / folder_name(job)
        tasks = tasks_for_file(session, ensemble, rows, scheduler.site.name)
        ending = f"{' '.join(filter(None, [job.backend, job.backend_id]))} {job.state}: {job.message}"
        attempt, content = launcher.place(job, ensemble, tasks, folder, (*Placement.of(job).earlier, ending))
        if options.dry_run:
            return launcher.describe(session, job, attempt, content)
        record_activity(
            session, "job retry", {"job": job.id, "on": on, "tasks": len(rows)}, about=[ensemble.id]
        )
        launcher.write(attempt, content)
    return launcher.start(attempt)


def _ended_job(session: Session, job_id: int) -> Job:
    job = require_own(session, find_job(session, job_id), "retry")
    if (ensemble := session.get_one(Ensemble, job.ensemble_id)).removed:
        raise CstardbError(f"job {job.id} belongs to {ensemble.name}, which has been removed")
    if job.state in ACTIVE_STATES:
        raise CstardbError(
            f"job {job.id} is still {job.state}; wait for it, or run `cstardb job cancel {job.id}`"
        )
    return job


def _detach(session: Session, job: Job) -> None:
    """So that a dry run may change these rows without storing them."""
    for row in (*job.tasks, job.activity, job):
        session.expunge(row)


def _plan_the_rest(
    session: Session, kind: Kind[Any], job: Job, ensemble: Ensemble, tell: Notify
) -> list[Task]:
    """Results may have been added or retracted since the job was planned, so its tasks ask anew."""
    rest = [task for task in job.tasks if task.state != "done"]
    # A label changes with the name of its replica.
    planned = {
        x.configuration.configuration_id if x.configuration else x.label: x
        for x in (kind.plan(session, ensemble) if rest else ())
    }
    claims = Claims(session)
    for task in rest:
        if (wanted := planned.get(task.configuration_id or task.label)) is None:
            task.state, task.message = "done", "its results have reached the catalogue by another way"
            if task.configuration_id and session.get_one(Configuration, task.configuration_id).removed:
                task.message = "its configuration has been removed"
        elif (request := claims.unclaimed(kind, ensemble, wanted)) is not None:
            task.request, task.state, task.message = request, "pending", None
        else:  # A task that is wholly left to another job would be neither done nor to do.
            raise CstardbError(
                f"job {claims.last_holder} is already queued or running with the work on {task.label}; "
                f"retry job {job.id} when that has ended"
            )
    for overlap in claims.overlaps:
        tell(overlap)
    return [task for task in rest if task.state != "done"]
