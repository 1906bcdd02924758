"""What the first attempt at a job and a retry share: the checks, the job file and the script."""

import os
import shutil
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec.structs import replace
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.jobs.launch_settings import Launch
from cstardb.jobs.overlap import series_of
from cstardb.jobs.schedulers import processes
from cstardb.jobs.schedulers.base import Attempt, Placement, Scheduler
from cstardb.storage import models
from cstardb.storage.models.views import current_location
from cstardb_compute.errors import ComputeError
from cstardb_compute.formats.atomic import atomic_write
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import FieldSource, Job, JobFolder, Task, in_series
from cstardb_compute.schema.program import COPIES, Program
from cstardb_compute.schema.split import check_split, memory_per_rank


def require_valid_split(ensemble: models.Ensemble, launch: Launch) -> None:
    try:
        if max(launch.divisions) > 1:
            check_split(ensemble.simulation.lattice, launch.divisions)
    except ComputeError as error:
        raise CstardbError(str(error)) from None


def tasks_for_file(
    session: Session, ensemble: models.Ensemble, rows: Sequence[models.Task], site: str | None
) -> tuple[Task, ...]:
    """Each with all copies of its configuration: those of the site, of no site, of others; the newest first."""
    location = current_location.c
    query = (
        select(location.configuration_id, models.GaugeField.sha256, location.path)
        .join_from(
            current_location, models.Configuration, location.configuration_id == models.Configuration.id
        )
        .join(models.GaugeField)
        .join(models.Replica)
        .where(models.Replica.simulation_id == ensemble.simulation_id, models.GaugeField.sha256.is_not(None))
        .order_by(location.site.is_distinct_from(site), location.site.is_not(None), location.id.desc())
    )
    copies = defaultdict(list)
    for configuration_id, sha256, path in session.execute(query):
        copies[configuration_id, str(sha256)].append(path)
    sources: dict[int | None, FieldSource | None] = {None: None}
    sources |= {key[0]: FieldSource(key[1], tuple(dict.fromkeys(paths))) for key, paths in copies.items()}
    if lost := [row.label for row in rows if row.configuration_id not in sources]:
        raise CstardbError(
            f"configuration {lost[0]} has no file, or only ones that were found damaged or missing; "
            "add a good one with `cstardb config add`"
        )
    return tuple(
        Task(row.number, row.label, sources[row.configuration_id], row.request, series_of(row.request))
        for row in rows
    )


def job_file(job: models.Job, ensemble: models.Ensemble, tasks: tuple[Task, ...], launch: Launch) -> Job:
    lattice, groups = ensemble.simulation.lattice, ensemble.simulation.groups
    return Job(
        job.activity.uuid,
        job.kind,
        ensemble.name,
        lattice,
        groups,
        launch.seed,
        tasks,
        launch.divisions,
        launch.solver,
        launch.program,
    )


@dataclass
class Preparation:
    """Made outside any transaction, since it waits for the scheduler."""

    launch: Launch
    scheduler: Scheduler

    def __post_init__(self) -> None:
        self._cluster, self._fits_only_with_cg = None, False
        # A dry run works without the cluster, but shows the script for its limits if it is there.
        with suppress(CstardbError) if self.launch.dry_run else nullcontext():
            self._cluster = self.scheduler.connect()
        self._memory = self.scheduler.memory()

    def place(self, job: models.Job, content: Job, folder: Path, earlier: tuple[str, ...] = ()) -> Attempt:
        """Sets the job's columns for a new attempt at the tasks of `content`."""
        launch, site = self.launch, self.scheduler.site
        units = in_series(content.tasks)
        # A series takes as long as all its tasks, so in an array each has a team to itself.
        parts = min(self.scheduler.parts(len(content.tasks), launch.teams), -(-len(units) // launch.teams))
        ranks = launch.team_size * min(launch.teams, -(-len(units) // parts))
        self._check_memory(content, ranks)
        placement = Placement(
            host=current_environment().host,
            uid=os.getuid(),
            since=time.time(),
            launcher=processes.identify(os.getpid()),
            cluster=self._cluster,
            site=str(site.file) if site.file else None,
            split=launch.divisions,
            solver=launch.solver,
            program=launch.program.resources if launch.program else None,
            parts=parts,
            resubmit=self.scheduler.resubmit,
            earlier=earlier,
        )
        job.placement, job.ranks, job.folder = msgspec.to_builtins(placement), ranks, str(folder)
        job.state, job.backend = "queued", launch.on
        job.backend_id = job.message = job.finished_at = job.cancelled_by = None
        return Attempt.of(job)

    def runnable(self, content: Job) -> Job:
        """After `place`. Where multigrid has no room, `auto` means CG."""
        return replace(content, solver="cg") if self._fits_only_with_cg else content

    def write(self, attempt: Attempt, content: Job) -> None:
        script, folder = self.scheduler.script(attempt), attempt.folder
        try:
            folder.write_job(self.runnable(content))
            if content.program and self.scheduler.is_carried:
                _copy_files(content.program, folder.path / COPIES)
            with atomic_write(attempt.script_file) as file:
                file.write(os.fsencode(script))
            attempt.script_file.chmod(attempt.script_file.stat().st_mode | 0o100)
            for task in content.tasks:
                _put_aside(folder, task.number, attempt.placement.attempt - 1)
        except OSError as error:
            raise CstardbError(
                f"cannot write a job folder in {folder.path.parent}: {error.strerror}; choose another with --work-dir"
            ) from None

    def _check_memory(self, content: Job, ranks: int) -> None:
        if self._memory is None or self.launch.ignore_memory:
            return
        each, sharing = memory_per_rank(content), self.scheduler.sharing_memory(ranks)
        if each * sharing <= self._memory.size_bytes:
            return
        together = f", and the {sharing} that share a node {_size(each * sharing)}" if sharing > 1 else ""
        shortage = (
            f"will not fit in memory: a rank needs about {_size(each)}{together}, but {self._memory.place} "
            f"has {_size(self._memory.size_bytes)}; spread each lattice over more nodes with "
            f"{'more ranks in the recipe' if content.program else '--split'}, use fewer ranks on a node, "
            "or try it with --ignore-memory"
        )
        with_cg = memory_per_rank(replace(content, solver="cg")) * sharing
        if content.solver == "auto" and with_cg <= self._memory.size_bytes:
            self._fits_only_with_cg = True
            self.launch.tell(
                f"this job uses CG, which is many times slower for light quarks. Multigrid {shortage}"
            )
        elif self.launch.dry_run:
            self.launch.tell(f"this job {shortage}")
        else:
            raise CstardbError(f"this job {shortage}")


def _copy_files(program: Program, folder: Path) -> None:
    for file in (*program.executables.values(), *program.files):
        (copy := folder / file.name).parent.mkdir(parents=True, exist_ok=True)
        copy.unlink(missing_ok=True)
        shutil.copy(file.path, copy)


def _put_aside(folder: JobFolder, task: int, attempt: int) -> None:
    """A result that failed or was refused must not pass for the next one, but may help to find out why."""
    file = folder.result_file(task)
    with suppress(FileNotFoundError):
        file.replace(file.with_suffix(f".attempt{attempt}"))


def _size(size_bytes: int) -> str:
    return f"{size_bytes / 2**30:.1f} GiB" if size_bytes >= 2**30 else f"{size_bytes / 2**20:.0f} MiB"
