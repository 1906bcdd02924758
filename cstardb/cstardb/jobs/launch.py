"""Turns planned work into a job: its rows and its folder."""

import uuid
from collections.abc import Sequence
from datetime import UTC, datetime

import msgspec

from cstardb.ensembles.definition import find_ensemble
from cstardb.jobs import sync
from cstardb.jobs.claims import Claims
from cstardb.jobs.cost import estimate_cost
from cstardb.jobs.kind import Kinds
from cstardb.jobs.launch_settings import Launch
from cstardb.jobs.listing import describe_plan
from cstardb.jobs.overlap import Subject
from cstardb.jobs.preparation import Preparation, job_file, require_valid_split, tasks_for_file
from cstardb.jobs.schedulers.base import folder_name
from cstardb.jobs.schedulers.registry import for_submission
from cstardb.jobs.start import start
from cstardb.jobs.tasks import PlannedTask, Work
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb_compute.schema.environment import current_environment


def run(database: Database, kinds: Kinds, name: str, work: Work, launch: Launch) -> JobInfo | None:
    """None if there was nothing to launch."""
    scheduler = for_submission(launch.on, launch.site)
    root = launch.work_root(database, scheduler.site)
    if not launch.dry_run:
        sync.sync_active(database, kinds)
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
