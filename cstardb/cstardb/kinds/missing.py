"""`run missing`: the work that `status` shows as missing, with the settings of the results that exist."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import describe
from cstardb.errors import CstardbError
from cstardb.jobs import launch, tracking
from cstardb.jobs.attempt import Teams, read_split, telling_once
from cstardb.jobs.kind import Kind, PlannedTask, kind_named, team_of
from cstardb.jobs.status import status_of
from cstardb.kinds.measurement import MeasurementKind
from cstardb.kinds.program.recipe import read_recipe
from cstardb.options.common import Notify, listed_paths
from cstardb.options.jobs import KINDS, Launch, Missing, Program, Solving
from cstardb.records.edits import WorkStatus
from cstardb.records.jobs import JobInfo
from cstardb.storage.database import Database
from cstardb.storage.models import Activity, Ensemble, Job, Result
from cstardb.storage.models.provenance import ACTIVE_STATES

_Measurement = type[MeasurementKind[Any, Any]]


def run_missing(database: Database, options: Missing) -> list[JobInfo]:
    """A kind of work that is refused or fails does not hold up the others."""
    tell, split = telling_once(options.notify), read_split(options.split)
    teams = Teams.of(split, team_of(split), options.ranks).number
    if not options.dry_run:
        tracking.sync_active(database)
    with database.read() as session:
        ensemble = find_ensemble(session, options.name)
        recipes = {path: read_recipe(path, ensemble).program for path in listed_paths(options.recipes)}
    status, rest = (
        {row.work: row for row in status_of(database, options.name)},
        _Rest(database, options, tell),
    )
    # `run reweight` comes first, since it finds its signs with the same multigrid set-up.
    kinds = map(
        kind_named, sorted((name for name in KINDS if name in status), key=lambda name: name != "reweight")
    )
    launches: list[Callable[[], JobInfo | None]] = [
        partial(rest.of_measurement, kind)
        for kind in kinds
        if issubclass(kind, MeasurementKind) and _is_due(kind, status[kind.name])
    ]
    for path, program in recipes.items():
        status.pop(f"program {program.name}", None)
        launches.append(partial(rest.of_program, path, teams * (program.resources.ranks or 1)))
    jobs, faults = list[JobInfo](), []
    for start in launches:
        try:
            jobs += filter(None, [start()])
        except CstardbError as error:
            faults.append(error)
    for remark in _left_to_the_user(list(status.values())):
        tell(remark)
    if faults:
        raise faults[0] if len(faults) == 1 else CstardbError("\n".join(map(str, faults)))
    return jobs


@dataclass
class _Rest:
    """Launches what one kind of work lacks."""

    database: Database
    options: Missing
    tell: Notify

    def of_measurement(self, kind: _Measurement) -> JobInfo | None:
        options, declared = self.options, KINDS[kind.name]
        # The job before may have done some of this work.
        row = next(row for row in status_of(self.database, options.name) if row.work == kind.name)
        if not (lacking := row.missing + row.failed):
            return None
        with self.database.read() as session:
            usual = _usual_options(session, find_ensemble(session, options.name), kind)
        if usual is None and kind.is_optional and not row.running:
            return None  # What is done was imported from another program.
        if row.command is None:
            self.tell(
                f"{options.name} lacks {kind.name} on {lacking} configurations, which no job can compute"
            )
            return None
        own = usual or {}
        if options.seed is not None:
            own["seed"] = options.seed
        if issubclass(declared, Solving):
            own["solver"] = options.solver
        return self._launch(declared, own)

    def of_program(self, recipe: Path, ranks: int) -> JobInfo | None:
        return self._launch(
            Program, {"recipe": recipe, "ranks": ranks, "split": None, "seed": self.options.seed or 0}
        )

    def _launch(self, declared: Callable[..., Any], own: dict[str, Any]) -> JobInfo | None:
        shared = {field.name: getattr(self.options, field.name) for field in fields(Launch)}
        options = declared(self.options.name, **shared | own | {"notify": self.tell})
        return launch.run(self.database, options, self._choose)

    def _choose(
        self, session: Session, ensemble: Ensemble, kind: Kind[Any], planned: Sequence[PlannedTask]
    ) -> list[PlannedTask]:
        """Results with other settings stay. To launch a failure again and again would only burn core hours."""
        what, missing = kind.parameters.get("program", kind.name), kind.missing(session, ensemble)
        tasks = {c: task for task in planned if (c := task.configuration) and c.configuration_id in missing}
        if without_file := [c for c in tasks if not c.path]:
            self.tell(f"{what} is left out on configurations {describe(without_file)}, which have no file")
        failed = {c: job for c in tasks if (job := missing[c.configuration_id])}
        for job in sorted(set(failed.values())):
            own = describe(c for c in failed if failed[c] == job)
            self.tell(
                f"{what} has failed on configurations {own}; `cstardb job retry {job}` tries them again"
            )
        return [task for c, task in tasks.items() if c.path and c not in failed]


def _is_due(kind: _Measurement, row: WorkStatus) -> bool:
    return not kind.is_optional or bool(row.done or row.running)


def _usual_options(session: Session, ensemble: Ensemble, kind: _Measurement) -> dict[str, Any] | None:
    """Those of most results. What these do not tell comes from the job that made them, or else from the newest job.

    None if the kind's results would tell settings, and there is neither such a result nor a job.
    """
    query = kind.settings_of_results(ensemble)
    rows = [] if query is None else session.execute(query).all()
    counts = Counter(repr(row[1:]) for row in rows)
    if (typical := max(rows, key=lambda row: (counts[repr(row[1:])], row.id), default=None)) is not None:
        maker = session.get_one(Activity, session.get_one(Result, typical.id).activity_id)
        asked = _options_of(maker) if maker.kind == f"run {kind.name}" else {}
        return asked | kind.options_of(typical, asked)
    has_results = Job.tasks.any(state="done") | Job.state.in_(ACTIVE_STATES)
    jobs = (
        select(Activity).join(Job).where(Job.ensemble_id == ensemble.id, Job.kind == kind.name, has_results)
    )
    if newest := session.scalar(jobs.order_by(Job.id.desc()).limit(1)):
        return _options_of(newest)
    return {} if query is None else None


def _options_of(job: Activity) -> dict[str, Any]:
    return job.parameters | {"seed": job.seed or 0, "again": False, "configs": None, "replicas": None}


def _left_to_the_user(status: Sequence[WorkStatus]) -> Iterator[str]:
    for row in (row for row in status if row.missing):
        if row.work == "weight":
            yield f"{row.missing} configurations lack their imported weight; `cstardb import table` adds it"
        elif row.work.startswith("program "):
            yield f"{row.work} is missing on {row.missing} configurations; to run it, name its file with --recipe"
