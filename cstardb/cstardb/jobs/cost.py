"""Estimates the core hours of a planned job, from the latest tasks on the same simulation.

Each part of the work has its own price, whichever kind of job did it. So the signs of `run sign` tell
what those of `run reweight` cost. The rest of a task's time, with the multigrid set-up, is a fixed cost.
"""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from cstardb.jobs.kind import Kind, Share, kind_named
from cstardb.options.jobs import KINDS
from cstardb.records.jobs import CostEstimate
from cstardb.storage import models
from cstardb_compute.schema.job import Job

_TASKS_OF_EACH_KIND = 50


def estimate_cost(
    session: Session, own: Kind[Any], ensemble: models.Ensemble, job: Job
) -> CostEstimate | None:
    """None if no task tells anything."""
    requests = [task.request for task in job.tasks]
    planned = [share for request in requests for share in own.shares(own.read(request))]
    parts = {share.part for share in planned}
    hours, amounts = defaultdict[str, float](float), defaultdict[str, float](float)
    fixed = defaultdict[bool, list[float]](list)
    for kind in map(kind_named, KINDS):
        is_own = kind.name == own.name
        for task in _latest(session, ensemble, kind.name, own.comparable_tasks(job.solver)):
            by_part, to_hours = task.seconds_by_part or {}, (task.ranks or 1) / 3600
            if parts & by_part.keys() or (is_own and (planned or task.request in requests)):
                fixed[is_own].append(((task.seconds or 0) - sum(by_part.values())) * to_hours)
                for share in kind.shares(kind.read(task.request)):
                    amounts[share.part] += _amount(share)
                for part, seconds in by_part.items():
                    hours[part] += seconds * to_hours
    if not fixed:
        return None
    costs = [(x, _amount(x) * hours[x.part] / amounts[x.part]) for x in planned if amounts[x.part]]
    overhead = len(job.tasks) * statistics.mean(fixed[True] or fixed[False])
    return CostEstimate(
        core_hours=overhead + sum(cost for _, cost in costs),
        from_tasks=sum(map(len, fixed.values())),
        for_each_source=sum(cost / share.sources for share, cost in costs if share.sources) or None,
        for_each_step=sum(cost / share.steps for share, cost in costs if share.steps) or None,
        unmeasured=tuple(sorted(part for part in parts if not amounts[part])),
    )


def _latest(
    session: Session, ensemble: models.Ensemble, kind: str, is_comparable: ColumnElement[bool]
) -> Sequence[models.Task]:
    query = (
        select(models.Task)
        .join(models.Job)
        .join(models.Ensemble, models.Ensemble.id == models.Job.ensemble_id)
        .where(models.Ensemble.simulation_id == ensemble.simulation_id, models.Job.kind == kind)
        .where(models.Task.state == "done", is_comparable)
    )
    return session.scalars(query.order_by(models.Task.id.desc()).limit(_TASKS_OF_EACH_KIND)).all()


def _amount(share: Share) -> float:
    return share.amount * (share.sources or 1) * (share.steps or 1)
