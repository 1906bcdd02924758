"""One attempt at a job: its checks, its job file and script, and its start."""

import logging
import math
import os
import shutil
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast, get_args

import msgspec
from msgspec.structs import replace
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError, JobFailedError
from cstardb.jobs import tracking
from cstardb.jobs.ingest import ACTIVE_STATES, FILES_AT_ONCE, ingest_tasks
from cstardb.jobs.kind import Kinds, series_of
from cstardb.jobs.schedulers import logs
from cstardb.jobs.schedulers.base import Attempt, NotSubmittedError, Placement, Scheduler, Split, Status
from cstardb.jobs.schedulers.local import Local, identify
from cstardb.jobs.schedulers.site import Site, default_site, read_site
from cstardb.jobs.schedulers.slurm import Slurm
from cstardb.jobs.tracking import job_info, review
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.bulk_rows import batches
from cstardb.storage.database import Database
from cstardb.storage.models.views import current_location
from cstardb.text.value_checks import COUNT, WHOLE
from cstardb_compute.errors import ComputeError
from cstardb_compute.formats.atomic import atomic_write
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.footprint import SolverChoice, check_split
from cstardb_compute.schema.job import (
    COMPILING,
    FieldSource,
    Job,
    JobFolder,
    Task,
    in_series,
    memory_per_rank,
)
from cstardb_compute.schema.program import COPIES, Program

WORK_VARIABLE = "CSTARDB_WORK"

_SEED = WHOLE.where("a whole number from 0 to 2^63 - 1", lambda n: 0 <= n < 2**63)
_SPLIT = COUNT.list_of("").where("four whole numbers from 1 up", lambda numbers: len(numbers) == 4)


@dataclass
class Launch:
    ranks: int | None = None
    seed: int = 0
    work_dir: str | os.PathLike[str] | None = None
    progress: Callable[[int, int], None] | None = None
    split: str | Sequence[int] | None = None
    on: str = "local"
    site: str | os.PathLike[str] | None = None
    dry_run: bool = False
    ignore_memory: bool = False
    notify: Callable[[str], None] | None = None
    solver: SolverChoice = "auto"
    program: Program | None = None

    told: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.seed = _SEED.check("the seed", self.seed)
        if self.solver not in get_args(SolverChoice):
            raise CstardbError(f"the solver must be auto, cg or multigrid, not {self.solver!r}")
        self.divisions = read_split(self.split)
        self.team_size = math.prod(self.divisions)
        team = f"the split {','.join(map(str, self.divisions))} takes {self.team_size} ranks for each lattice"
        if self.program:
            if self.team_size > 1:
                raise CstardbError(
                    "a program splits its lattice itself; give `ranks` in the recipe, not --split"
                )
            self.team_size = self.program.resources.ranks or 1
            team = f"one run of {self.program.name} takes {self.team_size} ranks"
        ranks = self.team_size if self.ranks is None else COUNT.check("the number of ranks", self.ranks)
        self.teams, spare = divmod(ranks, self.team_size)
        if spare:
            raise CstardbError(
                f"{team}, so the number of ranks must be a multiple of {self.team_size}, not {ranks}"
            )

    def tell(self, *remarks: str) -> None:
        """Each only once."""
        for remark in remarks:
            if remark not in self.told:
                self.told.add(remark)
                (self.notify or warnings.warn)(remark)

    def work_root(self, database: Database, site: Site) -> Path:
        default = (database.file.parent if database.file else Path()) / "cstardb-jobs"
        of_site = site.work_dir if self.on == "slurm" else None
        return Path(self.work_dir or of_site or os.environ.get(WORK_VARIABLE) or default).resolve()


def for_submission(name: str, site: str | os.PathLike[str] | None) -> Scheduler:
    """The default profile describes the cluster at hand, so it does not apply to a folder for another."""
    kind = tracking.scheduler_named(name)
    if kind is Local and site:
        raise CstardbError("a site profile is for a cluster: add --on slurm or --on folder")
    if site:
        return kind(read_site(site))
    return kind(default_site() if kind is Slurm else None)


def read_split(given: str | Sequence[int] | None) -> Split:
    numbers: object = (1, 1, 1, 1) if given is None else given
    if isinstance(given, str):
        numbers = [int(n) if n.strip().isdecimal() and len(n) < 10 else n for n in given.split(",")]
    if (split := _SPLIT.convert(numbers)) is None:
        raise CstardbError(f"cannot read the split {given!r}: write it as T,L1,L2,L3, such as 2,1,1,1")
    return cast(Split, split)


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
            launcher=identify(os.getpid()),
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


_POLL_SECONDS = 0.1


def start(
    database: Database, kinds: Kinds, scheduler: Scheduler, attempt: Attempt, launch: Launch
) -> JobInfo:
    try:
        tracking.record(database, attempt, scheduler.submit(attempt))
        if scheduler.is_watched:
            tracking.conclude(database, kinds, attempt, _watch(database, kinds, scheduler, attempt, launch))
    except NotSubmittedError as refusal:
        tracking.conclude(database, kinds, attempt, Status("failed", str(refusal)))
    except CstardbError as error:
        if not scheduler.is_watched:
            tracking.leave_open(database, attempt)
        raise CstardbError(
            f"{error}; job {attempt.job_id} may still go on, and `cstardb job sync` catches up with it"
        ) from None
    except BaseException:
        if scheduler.is_watched:
            scheduler.cancel(attempt)
            tracking.conclude(database, kinds, attempt, Status("cancelled", "interrupted"))
        else:
            tracking.leave_open(database, attempt)
        raise
    info = job_info(database, attempt.job_id)
    if scheduler.is_watched:
        launch.tell(*review(database, kinds, attempt.job_id))
    if info.state not in ("succeeded", *ACTIVE_STATES):
        raise JobFailedError(info)
    return info


def _watch(
    database: Database, kinds: Kinds, scheduler: Scheduler, attempt: Attempt, launch: Launch
) -> Status:
    progress, total = launch.progress or (lambda done, total: None), len(attempt.unfinished)
    seen: set[int] = set()
    has_compiled = False
    progress(0, total)
    while True:
        status = scheduler.status(attempt)
        if not has_compiled and (has_compiled := logs.tells_of_compiling(attempt.log_file())):
            logging.getLogger(__name__).warning(COMPILING)
        for numbers in batches(
            sorted((attempt.folder.finished_tasks() & attempt.unfinished) - seen), FILES_AT_ONCE
        ):
            # A database that is away for a moment must not cost the run. The end ingests what is left.
            with suppress(CstardbError):
                ingest_tasks(database, kinds, attempt.job_id, attempt.folder, numbers)
                if not seen:
                    launch.tell(*review(database, kinds, attempt.job_id))
            for number in numbers:
                seen.add(number)
                progress(len(seen), total)
        if status.has_ended:
            return status
        time.sleep(_POLL_SECONDS)
