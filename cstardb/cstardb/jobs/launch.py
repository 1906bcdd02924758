"""Turns planned work into a job: its rows, its folder, and a run that is watched to the end."""

import math
import os
import subprocess
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb import models
from cstardb.activities import record_activity
from cstardb.database import Database
from cstardb.ensembles import find_ensemble
from cstardb.errors import CstardbError, JobFailedError
from cstardb.jobs import ingest, local
from cstardb.jobs.listing import describe_job
from cstardb.jobs.tasks import PlannedTask, Work
from cstardb.records.jobs import JobInfo
from cstardb.rules import COUNT, WHOLE
from cstardb_compute.schema.job import FieldSource, Job, JobFolder, Task

WORK_VARIABLE = "CSTARDB_WORK"

_POLL_SECONDS = 0.2
_SEED = WHOLE.where("a whole number from 0 to 2^63 - 1", lambda n: 0 <= n < 2**63)


@dataclass
class Launch:
    """How to run, as opposed to what."""

    ranks: int | None = None
    seed: int = 0
    work_dir: str | os.PathLike[str] | None = None
    progress: Callable[[int, int], None] | None = None
    split: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.split, str):
            self.split = [int(n) if n.strip().isdecimal() else n for n in self.split.split(",")]
        rule = COUNT.list_of("").where("four whole numbers such as 2,1,1,1", lambda n: len(n) == 4)
        self.split = rule.check("the split", self.split or (1, 1, 1, 1))
        team = math.prod(self.split)
        self.ranks = team if self.ranks is None else COUNT.check("the number of ranks", self.ranks)
        if self.ranks % team:
            raise CstardbError(f"the number of ranks must be a multiple of {team}, not {self.ranks}")
        self.seed = _SEED.check("the seed", self.seed)


def run(database: Database, name: str, work: Work, launch: Launch) -> JobInfo | None:
    """None if there was nothing to compute."""
    ingest.sync_active(database)
    with database.read() as session:
        planned = work.plan(session, find_ensemble(session, name))
    if not planned:
        return None
    launcher = local.find_launcher()
    with database.write() as session:
        job = _create(
            session, find_ensemble(session, name), work, planned, launch, _work_root(database, launch)
        )
        job_id, folder, ranks = job.id, JobFolder(Path(job.folder)), job.ranks
    process = local.start(launcher, folder, ranks)
    try:
        with database.write() as session:
            job = session.get_one(models.Job, job_id)
            job.state, job.backend_id = "running", local.identify(process.pid)
        _watch(database, job_id, folder, process, len(planned), launch.progress or (lambda done, total: None))
    except BaseException:
        local.stop(process)
        ingest.conclude(database, job_id, cancelled=True)
        raise
    ingest.conclude(database, job_id, process.returncode)
    with database.read() as session:
        info = describe_job(session, session.get_one(models.Job, job_id))
    if info.state != "succeeded":
        raise JobFailedError(info)
    return info


def _work_root(database: Database, launch: Launch) -> Path:
    default = (database.file.parent if database.file else Path()) / "cstardb-jobs"
    return Path(launch.work_dir or os.environ.get(WORK_VARIABLE) or default).resolve()


def _create(
    session: Session,
    ensemble: models.Ensemble,
    work: Work,
    planned: Sequence[PlannedTask],
    launch: Launch,
    root: Path,
) -> models.Job:
    paths = _locations(session, ensemble)
    tasks, rows = [], []
    for number, task in enumerate(planned, 1):
        chosen, request = task.configuration, msgspec.to_builtins(task.request)
        if chosen and not (chosen.sha256 and paths[chosen.configuration_id]):
            raise CstardbError(f"configuration {chosen.label} has no file; add it with `cstardb config add`")
        source = FieldSource(str(chosen.sha256), tuple(paths[chosen.configuration_id])) if chosen else None
        tasks.append(Task(number, task.label, source, request))
        configuration_id = chosen.configuration_id if chosen else None
        rows.append(
            models.Task(
                number=number,
                label=task.label,
                configuration_id=configuration_id,
                request=request,
                state="pending",
            )
        )
    inputs = {task.field.paths[0]: task.field.sha256 for task in tasks if task.field}
    activity = record_activity(session, f"run {work.kind}", work.parameters, launch.seed, inputs)
    job = models.Job(
        activity=activity,
        ensemble_id=ensemble.id,
        kind=work.kind,
        state="queued",
        ranks=min(launch.ranks or 1, len(tasks) * math.prod(launch.split)),
        backend="local",
        backend_id=local.identify(os.getpid()),
        folder="",
        tasks=rows,
    )
    session.add(job)
    session.flush()
    # Several catalogues may share one work folder, so the job's number alone is not unique.
    job.folder = str(root / f"{job.id}-{work.kind}-{uuid.UUID(activity.uuid).hex[:8]}")
    simulation = ensemble.simulation
    content = Job(
        activity.uuid,
        work.kind,
        ensemble.name,
        simulation.lattice,
        simulation.groups,
        launch.seed,
        tuple(tasks),
        launch.split,
    )
    try:
        JobFolder(Path(job.folder)).write_job(content)
    except OSError as error:
        raise CstardbError(
            f"cannot write a job folder in {root}: {error.strerror}; choose another with --work-dir"
        ) from None
    return job


def _locations(session: Session, ensemble: models.Ensemble) -> dict[int, list[str]]:
    """By configuration, the newest first."""
    query = (
        select(models.Location.configuration_id, models.Location.path)
        .join(models.Configuration)
        .join(models.Replica)
    )
    paths = defaultdict(list)
    for configuration_id, path in session.execute(
        query.filter_by(simulation_id=ensemble.simulation_id).order_by(models.Location.id.desc())
    ):
        paths[configuration_id].append(path)
    return paths


def _watch(
    database: Database,
    job_id: int,
    folder: JobFolder,
    process: subprocess.Popen[bytes],
    total: int,
    progress: Callable[[int, int], None],
) -> None:
    seen: set[int] = set()
    progress(0, total)
    while process.returncode is None:
        with suppress(subprocess.TimeoutExpired):
            process.wait(_POLL_SECONDS)
        for number in sorted((folder.finished_tasks() & set(range(1, total + 1))) - seen):
            ingest.ingest_task(database, job_id, number)
            seen.add(number)
            progress(len(seen), total)
