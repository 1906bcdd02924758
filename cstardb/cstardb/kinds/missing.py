"""`run missing`: the work that `status` shows as missing, with the settings of the rows that exist."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

from sqlalchemy import Row, Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selected, Selection, configurations_of, describe
from cstardb.errors import CstardbError
from cstardb.jobs import tracking
from cstardb.jobs.attempt import Launch
from cstardb.jobs.ingest import ACTIVE_STATES
from cstardb.jobs.kind import Kinds, PlannedTask, Work
from cstardb.jobs.launch import run
from cstardb.jobs.status import status_of
from cstardb.kinds.mesons import sources_of
from cstardb.kinds.program import program_work
from cstardb.records.edits import WorkStatus
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.database import Database
from cstardb.storage.models.views import current_correlator, current_factor, current_flow, program_job
from cstardb.weights.composition import current_factors, current_signs

# `run reweight` comes first, since it finds its signs with the same multigrid set-up.
_WEIGHTS, _MEASUREMENTS = ("reweight", "sign"), ("spectrum", "flow", "mesons")


def run_missing(
    database: Database, kinds: Kinds, name: str, recipes: Sequence[Path], seed: int | None, launch: Launch
) -> list[JobInfo]:
    """A kind of work that is refused or fails does not hold up the others."""
    if not launch.dry_run:
        tracking.sync_active(database, kinds)
    programs = [program_work(database, name, path, Selection(), again=False) for path in recipes]
    status = {row.work: row for row in status_of(database, name)}
    launches: list[Callable[[], JobInfo | None]] = [
        partial(_launch_kind, database, kinds, name, kind, seed, launch)
        for kind in (*_WEIGHTS, *_MEASUREMENTS)
        if (row := status.get(kind)) and (kind in _WEIGHTS or row.done or row.running)
    ]
    for work, program in programs:
        status.pop(f"program {program.name}", None)
        each = program.resources.ranks or 1
        own = replace(launch, split=None, ranks=launch.teams * each, seed=seed or 0, program=program)
        launches.append(partial(_launch, database, kinds, name, work, own))
    jobs, faults = list[JobInfo](), []
    for start in launches:
        try:
            jobs += filter(None, [start()])
        except CstardbError as error:
            faults.append(error)
    launch.tell(*_left_to_the_user(list(status.values())))
    if faults:
        raise faults[0] if len(faults) == 1 else CstardbError("\n".join(map(str, faults)))
    return jobs


def _launch_kind(
    database: Database, kinds: Kinds, name: str, kind: str, seed: int | None, launch: Launch
) -> JobInfo | None:
    row = next(row for row in status_of(database, name) if row.work == kind)
    if not (row.missing or row.failed):
        return None
    if row.command is None:
        launch.tell(
            f"{name} lacks {kind} on {row.missing + row.failed} configurations, which no job can compute"
        )
        return None
    with database.read() as session:
        settings, own_seed = settings_of(session, find_ensemble(session, name), kind)
    work = kinds[kind].work(settings | {"again": False} | Selection().parameters)
    return _launch(database, kinds, name, work, replace(launch, seed=own_seed if seed is None else seed))


def _launch(database: Database, kinds: Kinds, name: str, work: Work, launch: Launch) -> JobInfo | None:
    def plan(session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        lacking = _lacking(session, ensemble, work.kind)
        tasks = [x for x in work.plan(session, ensemble) if x.configuration and lacking(x.configuration)]
        what, failed = work.columns.get("program", work.kind), _failed(session, ensemble, work)
        chosen = [task.configuration for task in tasks if task.configuration]
        if without_file := [c for c in chosen if not c.path]:
            launch.tell(f"{what} is left out on configurations {describe(without_file)}, which have no file")
        for job in sorted({failed[c.configuration_id] for c in chosen if c.configuration_id in failed}):
            own = describe(c for c in chosen if failed.get(c.configuration_id) == job)
            launch.tell(
                f"{what} has failed on configurations {own}; `cstardb job retry {job}` tries them again"
            )
        return [x for x, c in zip(tasks, chosen, strict=True) if c.path and c.configuration_id not in failed]

    # Its warnings are about finished configurations too, which this job leaves alone.
    warnings = work.warnings if work.kind != "mesons" else lambda *_: ()
    return run(database, kinds, name, replace(work, plan=plan, warnings=warnings), launch)


def _lacking(session: Session, ensemble: models.Ensemble, kind: str) -> Callable[[Selected], bool]:
    """A result with other settings, such as fewer sources, is not missing."""
    if kind == "sign":
        flavours = [f for f in ensemble.flavours if f.multiplicity % 2] or ensemble.flavours
        signs = [current_signs(session, ensemble, flavour) for flavour in flavours]
        return lambda c: any(c.field_id not in known for known in signs)
    if kind == "reweight":
        factors = [current_factors(session, ensemble, term) for f in ensemble.flavours for term in f.terms]
        return lambda c: any(c.configuration_id not in known for known in factors)
    if kind == "flow":
        view, groups = current_flow.c, ensemble.simulation.groups
        columns: list[Any] = [view.gauge_group]
        needed: list[tuple[object, ...]] = [(group,) for group in ("su3", "u1") if getattr(groups, group)]
    elif kind == "mesons":
        view, pairs = current_correlator.c, combinations_with_replacement(ensemble.flavours, 2)
        columns, needed = [view.first_flavour_id, view.second_flavour_id], [(f.id, g.id) for f, g in pairs]
    else:
        return lambda _: True
    query = select(view.configuration_id, *columns).where(
        view.configuration_id.in_(configurations_of(ensemble))
    )
    present = set(map(tuple, session.execute(query)))
    return lambda c: any((c.configuration_id, *key) not in present for key in needed)


def _failed(session: Session, ensemble: models.Ensemble, work: Work) -> dict[int | None, int]:
    """The newest job for each configuration. Launching these again and again would only burn core hours."""
    job, task = models.Job, models.Task
    query = (
        select(task.configuration_id, job.id)
        .join(job)
        .where(task.state == "failed", job.state != "cancelled")
    )
    if work.kind == "program":
        own = select(program_job.c.job_id).filter_by(
            ensemble_id=ensemble.id, program=work.columns["program"], fingerprint=work.columns["fingerprint"]
        )
        query = query.where(job.id.in_(own))
    else:
        query = query.where(
            job.ensemble_id == ensemble.id, job.kind.in_(_WEIGHTS if work.kind == "sign" else [work.kind])
        )
    return dict(session.execute(query.order_by(job.id)).all())


def _left_to_the_user(status: Sequence[WorkStatus]) -> Iterator[str]:
    for row in (row for row in status if row.missing):
        if row.work == "weight":
            yield f"{row.missing} configurations lack their imported weight; `cstardb import table` adds it"
        elif row.work.startswith("program "):
            yield f"{row.work} is missing on {row.missing} configurations; to run it, name its file with --recipe"


_DEFAULTS: dict[str, dict[str, Any]] = {
    "sign": {"method": "fast", "max_iterations": 1_000_000},
    "reweight": {"sources": 8, "steps": None, "max_iterations": 1_000_000},
    "spectrum": {"max_iterations": 1_000_000},
    "flow": {"step": 0.02, "t_max": None, "every": 10},
    "mesons": {"sources": 4, "dressing": "coulomb", "x0": None, "max_iterations": 1_000_000},
}


def settings_of(session: Session, ensemble: models.Ensemble, kind: str) -> tuple[dict[str, Any], int]:
    """With the seed. What the rows do not tell comes from the job that made them, or else from the newest one."""
    rows = session.execute(query).all() if (query := _rows(ensemble, kind)) is not None else []
    stated, activity = {}, _newest_job(session, ensemble, kind)
    if rows:
        counts = Counter(_key(row) for row in rows)
        typical = max(rows, key=lambda row: (counts[_key(row)], row.id))
        stated = _stated(kind, typical)
        activity = session.get_one(models.Activity, session.get_one(models.Result, typical.id).activity_id)
    if activity is None or activity.kind != f"run {kind}":
        return _DEFAULTS[kind] | stated, 0
    # Without --t-max, each flow goes as far as it needs.
    if kind == "flow" and activity.parameters["t_max"] is None:
        stated.pop("t_max", None)
    asked = {key: activity.parameters.get(key, default) for key, default in _DEFAULTS[kind].items()}
    return asked | stated, activity.seed or 0


def _newest_job(session: Session, ensemble: models.Ensemble, kind: str) -> models.Activity | None:
    query = (
        select(models.Activity)
        .join(models.Job)
        .where(models.Job.ensemble_id == ensemble.id, models.Job.kind == kind)
    )
    has_results = models.Job.tasks.any(state="done") | models.Job.state.in_(ACTIVE_STATES)
    return session.scalar(query.where(has_results).order_by(models.Job.id.desc()).limit(1))


def _rows(ensemble: models.Ensemble, kind: str) -> Select[*tuple[Any, ...]] | None:
    if kind == "reweight":
        view = current_factor.c
        # A target shares the factor `rat` with its parent, but its own factors say more.
        flavours = [f for f in ensemble.flavours if f.simulated_id] or ensemble.flavours
        terms = [term.id for flavour in flavours for term in flavour.terms]
        query: Select[*tuple[Any, ...]] = select(view.id, view.sources).where(
            view.term_id.in_(terms), view.sources.is_not(None)
        )
    elif kind == "flow":
        view = current_flow.c
        query = select(view.id, view.step, view.every, view.t_max)
    elif kind == "mesons":
        view, own = current_correlator.c, [flavour.id for flavour in ensemble.flavours]
        query = select(view.id, view.dressing, view.source_time, view.sources, view.sources_by_time)
        query = query.where(view.first_flavour_id.in_(own), view.second_flavour_id.in_(own))
    else:
        return None
    return query.where(view.configuration_id.in_(configurations_of(ensemble)))


def _key(row: Row[Any]) -> Hashable:
    return repr(row[1:])


def _stated(kind: str, row: Row[Any]) -> dict[str, Any]:
    if kind != "mesons":
        return {name: value for name, value in row._asdict().items() if name != "id"}
    sources = sources_of(row)
    times = ["random" if time is None else time for time in sources]
    return {"dressing": row.dressing, "sources": max(sources.values()), "x0": times}
