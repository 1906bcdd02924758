"""The settings with which most of an ensemble's results of one kind were computed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from typing import Any

from sqlalchemy import Row, Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import configurations_of
from cstardb.jobs.ingest import ACTIVE_STATES
from cstardb.kinds.meson_sources import sources_of
from cstardb.storage import models
from cstardb.storage.models.views import current_correlator, current_factor, current_flow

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
