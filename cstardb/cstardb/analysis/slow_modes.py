"""Gathers what has been measured along a chain. Any result may couple weakly to a slow one among these."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from sqlalchemy import func, select

from cstardb.analysis.averages import Averager
from cstardb.analysis.observables import Observables
from cstardb.analysis.sample import Sample, chains_of
from cstardb.analysis.statistics.gamma import History, Mode, Tail
from cstardb.analysis.statistics.quantity import Values
from cstardb.errors import CstardbError
from cstardb.storage.models import FlowPoint
from cstardb.storage.models.views import current_flow, current_measurement

_MOST_COLUMNS = 100

_Series = Mapping[int, tuple[float, int | None]]
"""A value and the id of its result, by the id of the configuration."""


def find_tail(tau_exp: float | Literal["auto"] | None, ensembles: Iterable[Observables]) -> Tail:
    """For all that has been worked out on these ensembles so far."""
    if tau_exp is not None and tau_exp != "auto":
        return Tail(tau_exp)
    modes = [mode for own in ensembles for find in (_measured, _worked_out) for mode in find(own)]
    return Tail(modes=tuple(modes), is_forced=tau_exp == "auto")


def _worked_out(observables: Observables) -> Iterator[Mode]:
    """Not the formulas, whose spelling must not matter."""
    ingredients = observables.ingredients
    samples = {x: None for own in ingredients.values() for x in own.shares if isinstance(x, Sample)}
    for sample in samples:
        if np.ptp(weights := sample.weights.values):
            yield History({sample: weights - weights.mean()}).as_mode("the weight")
    for name, quantity in ingredients.items():
        if 0 < quantity.naive_variance < 1e300:
            yield from (History(parts).as_mode(name) for parts in quantity.by_simulation().values())


def _measured(observables: Observables) -> Iterator[Mode]:
    """Of the plaquettes, the flow and the imported columns, whatever was asked for. Weights would only add noise."""
    averager = observables.averager
    for name, series in _series(observables):
        chosen = [c for c in averager.configurations if c.configuration_id in series]
        values = np.array([series[c.configuration_id][0] for c in chosen])
        try:
            chains = chains_of(averager.ensemble.simulated.name, chosen)
        except CstardbError:
            continue
        if chosen and not all(map(_is_a_clock, chains.by_replica(values).values())):
            mode = History({chains: (values - values.mean()) / len(values)}).as_mode(name)
            results = tuple(result for _, result in series.values() if result)
            yield replace(mode, result_ids=results, configuration_ids=tuple(series))


def _is_a_clock(values: Values) -> bool:
    """A column that only grows counts trajectories or seconds."""
    return bool((np.diff(values) > 0).all())


def _series(observables: Observables) -> Iterator[tuple[str, _Series]]:
    averager = observables.averager
    for name in ("plaquette_su3", "plaquette_u1"):
        known = ((c.configuration_id, getattr(c, name)) for c in averager.configurations)
        yield name, {key: (value, None) for key, value in known if value is not None}
    yield from _flow_series(averager)
    view, columns = current_measurement.c, defaultdict[str, dict[int, tuple[float, int]]](dict)
    # Short names first, so that a column `q` is among them.
    names = sorted(
        observables.columns, key=lambda name: ("charge" not in name and "top" not in name, len(name))
    )
    query = select(view.configuration_id, view.name, view.value, view.id).where(
        view.name.in_(names[:_MOST_COLUMNS]), view.ensemble_id == averager.ensemble.id
    )
    for key, name, value, result in averager.chosen_rows(current_measurement, query) if names else ():
        columns[name][key] = value, result
    yield from columns.items()


def _flow_series(averager: Averager) -> Iterator[tuple[str, _Series]]:
    """At the end of the shortest flow."""
    flow = current_flow.c
    query = select(flow.configuration_id, flow.t_max).where(flow.gauge_group == "su3")
    if not (ends := averager.chosen_rows(current_flow, query)):
        return
    shortest = min(end for _, end in ends)
    time = select(func.max(FlowPoint.t)).where(FlowPoint.flow_id == flow.id, FlowPoint.t <= shortest)
    point = FlowPoint.__table__.alias().c
    query = select(flow.configuration_id, flow.id, point.e_clover, point.charge).where(
        flow.gauge_group == "su3", point.flow_id == flow.id, point.t == time.scalar_subquery()
    )
    rows = averager.chosen_rows(current_flow, query)
    yield "the flowed action density", {row[0]: (row.e_clover, row.id) for row in rows}
    yield "the topological charge", {row[0]: (row.charge, row.id) for row in rows if row.charge is not None}
