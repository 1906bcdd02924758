"""Estimates the core hours of a planned job, from the latest tasks on the same simulation.

Each part of the work has its own price, whichever kind of job did it. So the signs of `run sign` tell
what those of `run reweight` cost. The rest of a task's time, with the multigrid set-up, is a fixed cost.
"""

import statistics
from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.jobs.kind import Kind, Kinds, Share
from cstardb.records.jobs import CostEstimate
from cstardb.storage import models
from cstardb_compute.schema.job import Job

_TASKS_OF_EACH_KIND = 50


def estimate_cost(session: Session, kinds: Kinds, ensemble: models.Ensemble, job: Job) -> CostEstimate | None:
    """None if no task tells anything."""
    own = kinds[job.kind]
    planned = [share for task in job.tasks for share in _shares(own, task.request)]
    parts, requests = {share.part for share in planned}, [task.request for task in job.tasks]
    hours, amounts, fixed = (
        defaultdict[str, float](float),
        defaultdict[str, float](float),
        defaultdict[bool, list[float]](list),
    )
    for kind in kinds.values():
        for task in _latest(session, ensemble, kind, job) if kind is own or kind.shares else ():
            by_part, to_hours = task.seconds_by_part or {}, (task.ranks or 1) / 3600
            if parts & by_part.keys() or (kind is own and (own.shares or task.request in requests)):
                fixed[kind is own].append(((task.seconds or 0) - sum(by_part.values())) * to_hours)
                for share in _shares(kind, task.request):
                    amounts[share.part] += _amount(share)
                for part, seconds in by_part.items():
                    hours[part] += seconds * to_hours
    if not fixed:
        return None
    costs = [(x, _amount(x) * hours[x.part] / amounts[x.part]) for x in planned if amounts[x.part]]
    return CostEstimate(
        core_hours=len(job.tasks) * statistics.mean(fixed[True] or fixed[False])
        + sum(cost for _, cost in costs),
        from_tasks=sum(map(len, fixed.values())),
        for_each_source=sum(cost / share.sources for share, cost in costs if share.sources) or None,
        for_each_step=sum(cost / share.steps for share, cost in costs if share.steps) or None,
        unmeasured=tuple(sorted(part for part in parts if not amounts[part])),
    )


def _latest(session: Session, ensemble: models.Ensemble, kind: Kind, job: Job) -> Sequence[models.Task]:
    """Those that were held to CG say nothing of the others, and the other way round."""
    solvers = ["cg"] if job.solver == "cg" else ["auto", "multigrid"]
    query = (
        select(models.Task)
        .join(models.Job)
        .join(models.Ensemble, models.Ensemble.id == models.Job.ensemble_id)
    )
    query = query.where(
        models.Ensemble.simulation_id == ensemble.simulation_id,
        models.Job.kind == kind.name,
        models.Task.state == "done",
        models.Task.solver.in_(solvers) | (models.Job.program == (job.program.name if job.program else "")),
    )
    return session.scalars(query.order_by(models.Task.id.desc()).limit(_TASKS_OF_EACH_KIND)).all()


def _shares(kind: Kind, request: object) -> list[Share]:
    return list(kind.shares(request)) if kind.shares else []


def _amount(share: Share) -> float:
    return share.amount * (share.sources or 1) * (share.steps or 1)
