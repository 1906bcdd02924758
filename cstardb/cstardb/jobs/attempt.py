"""One attempt at a job: its checks, its job file and script, and its start."""

import dataclasses
import logging
import math
import os
import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import msgspec
from msgspec.structs import replace
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError, JobFailedError
from cstardb.jobs import tracking
from cstardb.jobs.cost import estimate_cost
from cstardb.jobs.ingest import FILES_AT_ONCE, ingest_tasks
from cstardb.jobs.kind import Kind
from cstardb.jobs.schedulers import logs
from cstardb.jobs.schedulers.base import Attempt, NotSubmittedError, Placement, Scheduler, Status
from cstardb.jobs.schedulers.local import Local, identify
from cstardb.jobs.schedulers.site import default_site, read_site
from cstardb.jobs.schedulers.slurm import Slurm
from cstardb.options.common import FilePath, Notify
from cstardb.options.jobs import Attempt as AttemptOptions
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.bulk_rows import batches
from cstardb.storage.database import Database
from cstardb.storage.models.provenance import ACTIVE_STATES
from cstardb.storage.models.views import current_location
from cstardb.text.value_checks import COUNT
from cstardb_compute.errors import ComputeError
from cstardb_compute.formats.atomic import atomic_write
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.footprint import Split, check_split
from cstardb_compute.schema.job import (
    COMPILING,
    FieldSource,
    Job,
    JobFolder,
    Task,
    in_series,
    memory_per_rank,
)

WORK_VARIABLE = "CSTARDB_WORK"

_POLL_SECONDS = 0.1
_SPLIT = COUNT.list_of("").where("four whole numbers from 1 up", lambda numbers: len(numbers) == 4)


def scheduler_for(name: str, site: FilePath | None) -> Scheduler:
    """The default profile describes the cluster at hand, so it does not apply to a folder for another."""
    kind = tracking.scheduler_named(name)
    if kind is Local and site:
        raise CstardbError("a site profile is for a cluster: add --on slurm or --on folder")
    if site:
        return kind(read_site(site))
    return kind(default_site() if kind is Slurm else None)


def work_root(database: Database, scheduler: Scheduler, given: FilePath | None) -> Path:
    """Where job folders go."""
    default = (database.file.parent if database.file else Path()) / "cstardb-jobs"
    of_site = scheduler.site.work_dir if isinstance(scheduler, Slurm) else None
    return Path(given or of_site or os.environ.get(WORK_VARIABLE) or default).resolve()


def telling_once(notify: Notify | None) -> Notify:
    """Without `notify`, remarks are Python's warnings."""
    return cache(notify or warnings.warn)


def read_split(given: str | Sequence[int] | None) -> Split:
    numbers: object = (1, 1, 1, 1) if given is None else given
    if isinstance(given, str):
        numbers = [int(n) if n.strip().isdecimal() and len(n) < 10 else n for n in given.split(",")]
    if (split := _SPLIT.convert(numbers)) is None:
        raise CstardbError(f"cannot read the split {given!r}: write it as T,L1,L2,L3, such as 2,1,1,1")
    return cast(Split, split)


def require_valid_split(ensemble: models.Ensemble, split: Split) -> None:
    try:
        if max(split) > 1:
            check_split(ensemble.simulation.lattice, split)
    except ComputeError as error:
        raise CstardbError(str(error)) from None


class Teams(NamedTuple):
    """The ranks of a job. Each team does one task at a time."""

    split: Split
    size: int
    number: int

    @classmethod
    def of(cls, split: Split, team: tuple[int, str], ranks: int | None) -> Self:
        size, in_words = team
        number, spare = divmod(ranks or size, size)
        if spare:
            raise CstardbError(
                f"{in_words}, so the number of ranks must be a multiple of {size}, not {ranks}"
            )
        return cls(split, size, number)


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
    # Tasks that name a replica make it, so they follow one another.
    return tuple(
        Task(row.number, row.label, sources[row.configuration_id], row.request, row.request.get("replica"))
        for row in rows
    )


@dataclass
class Launcher:
    """Makes one attempt. It is set up outside any transaction, since it waits for the scheduler."""

    database: Database
    kind: Kind[Any]
    scheduler: Scheduler
    teams: Teams
    options: AttemptOptions
    tell: Notify

    def __post_init__(self) -> None:
        self._cluster = None
        # A dry run works without the cluster, but shows the script for its limits if it is there.
        with suppress(CstardbError) if self.options.dry_run else nullcontext():
            self._cluster = self.scheduler.connect()
        self._memory = self.scheduler.memory()

    def place(
        self,
        job: models.Job,
        ensemble: models.Ensemble,
        tasks: tuple[Task, ...],
        folder: Path,
        earlier: tuple[str, ...] = (),
    ) -> tuple[Attempt, Job]:
        """Sets the job's columns for a new attempt at these tasks. Gives that, and the content of its job file."""
        kind, teams, site, simulation = self.kind, self.teams, self.scheduler.site, ensemble.simulation
        units = len(in_series(tasks))
        # A series takes as long as all its tasks, so in an array each has a team to itself.
        parts = min(self.scheduler.parts(len(tasks), teams.number), math.ceil(units / teams.number))
        ranks = teams.size * min(teams.number, math.ceil(units / parts))
        content = Job(
            uuid=job.activity.uuid,
            kind=job.kind,
            ensemble=ensemble.name,
            lattice=simulation.lattice,
            groups=simulation.groups,
            seed=job.activity.seed or 0,
            tasks=tasks,
            split=teams.split,
            solver=kind.solver,
        )
        content = self._fitted(kind.completed(content), ranks)
        placement = Placement(
            host=current_environment().host,
            uid=os.getuid(),
            since=time.time(),
            launcher=identify(os.getpid()),
            cluster=self._cluster,
            site=str(site.file) if site.file else None,
            split=teams.split,
            solver=kind.solver,
            resources=kind.resources,
            parts=parts,
            resubmit=self.scheduler.resubmit,
            earlier=earlier,
        )
        job.placement, job.ranks, job.folder = msgspec.to_builtins(placement), ranks, str(folder)
        job.state, job.backend = "queued", self.scheduler.name
        job.backend_id = job.message = job.finished_at = job.cancelled_by = None
        return Attempt.of(job), content

    def describe(self, session: Session, job: models.Job, attempt: Attempt, content: Job) -> JobInfo:
        """For a dry run."""
        estimate = estimate_cost(
            session, self.kind, session.get_one(models.Ensemble, job.ensemble_id), content
        )
        info = tracking.describe_job(session, job)
        return dataclasses.replace(
            info, state="planned", script=self.scheduler.script(attempt), estimate=estimate
        )

    def write(self, attempt: Attempt, content: Job) -> None:
        script, folder = self.scheduler.script(attempt), attempt.folder
        try:
            folder.write_job(content)
            self.kind.supply(content, folder.path, self.scheduler.is_carried)
            with atomic_write(attempt.script_file) as file:
                file.write(os.fsencode(script))
            attempt.script_file.chmod(attempt.script_file.stat().st_mode | 0o100)
            for task in content.tasks:
                _put_aside(folder, task.number, attempt.placement.attempt - 1)
        except OSError as error:
            raise CstardbError(
                f"cannot write a job folder in {folder.path.parent}: {error.strerror}; choose another with --work-dir"
            ) from None

    def start(self, attempt: Attempt) -> JobInfo:
        """Hands a recorded attempt to the scheduler, and watches it to the end if it runs here."""
        database, scheduler = self.database, self.scheduler
        try:
            tracking.record(database, attempt, scheduler.submit(attempt))
            if scheduler.is_watched:
                tracking.conclude(database, attempt, self._watch(attempt))
        except NotSubmittedError as refusal:
            tracking.conclude(database, attempt, Status("failed", str(refusal)))
        except CstardbError as error:
            if not scheduler.is_watched:
                tracking.leave_open(database, attempt)
            raise CstardbError(
                f"{error}; job {attempt.job_id} may still go on, and `cstardb job sync` catches up with it"
            ) from None
        except BaseException:
            if scheduler.is_watched:
                scheduler.cancel(attempt)
                tracking.conclude(database, attempt, Status("cancelled", "interrupted"))
            else:
                tracking.leave_open(database, attempt)
            raise
        info = tracking.job_info(database, attempt.job_id)
        if scheduler.is_watched:
            self._review(attempt)
        if info.state not in ("succeeded", *ACTIVE_STATES):
            raise JobFailedError(info)
        return info

    def _watch(self, attempt: Attempt) -> Status:
        progress, total = self.options.progress or (lambda done, total: None), len(attempt.unfinished)
        seen: set[int] = set()
        has_compiled = False
        progress(0, total)
        while True:
            status = self.scheduler.status(attempt)
            if not has_compiled and (has_compiled := logs.tells_of_compiling(attempt.log_file())):
                logging.getLogger(__name__).warning(COMPILING)
            arrived = (attempt.folder.finished_tasks() & attempt.unfinished) - seen
            for numbers in batches(sorted(arrived), FILES_AT_ONCE):
                # A database that is away for a moment must not cost the run. The end ingests what is left.
                with suppress(CstardbError):
                    ingest_tasks(self.database, attempt.job_id, attempt.folder, numbers)
                    if not seen:
                        self._review(attempt)
                for number in numbers:
                    seen.add(number)
                    progress(len(seen), total)
            if status.has_ended:
                return status
            time.sleep(_POLL_SECONDS)

    def _review(self, attempt: Attempt) -> None:
        for warning in tracking.review(self.database, attempt.job_id):
            self.tell(warning)

    def _fitted(self, content: Job, ranks: int) -> Job:
        """Refuses a job that will not fit in memory. Where multigrid has no room, `auto` means CG."""
        if self._memory is None or self.options.ignore_memory:
            return content
        each, sharing = memory_per_rank(content), self.scheduler.sharing_memory(ranks)
        if each * sharing <= self._memory.size_bytes:
            return content
        together = f", and the {sharing} that share a node {_size(each * sharing)}" if sharing > 1 else ""
        shortage = (
            f"will not fit in memory: a rank needs about {_size(each)}{together}, but {self._memory.place} "
            f"has {_size(self._memory.size_bytes)}; spread each lattice over more nodes with "
            f"{self.kind.more_ranks}, use fewer ranks on a node, "
            "or try it with --ignore-memory"
        )
        with_cg = replace(content, solver="cg")
        if content.solver == "auto" and memory_per_rank(with_cg) * sharing <= self._memory.size_bytes:
            self.tell(f"this job uses CG, which is many times slower for light quarks. Multigrid {shortage}")
            return with_cg
        if not self.options.dry_run:
            raise CstardbError(f"this job {shortage}")
        self.tell(f"this job {shortage}")
        return content


def _put_aside(folder: JobFolder, task: int, attempt: int) -> None:
    """A result that failed or was refused must not pass for the next one, but may help to find out why."""
    file = folder.result_file(task)
    with suppress(FileNotFoundError):
        file.replace(file.with_suffix(f".attempt{attempt}"))


def _size(size_bytes: int) -> str:
    return f"{size_bytes / 2**30:.1f} GiB" if size_bytes >= 2**30 else f"{size_bytes / 2**20:.0f} MiB"
