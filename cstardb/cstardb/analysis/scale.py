"""What the gradient flow gives: t0, and the coupling and the topological charge there."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
from pyerrors import Obs
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq
from sqlalchemy import select

from cstardb.analysis.averages import Averager, NotMeasuredError, Sample, UnavailableError
from cstardb.analysis.flow_choice import flow_sets
from cstardb.analysis.formulas import coupling_normalisation
from cstardb.analysis.gamma import Values, linear
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import FlowPoint

REFERENCE_VALUE = 0.3

_INTERPOLATION_POINTS = 4


@dataclass(frozen=True)
class Flow:
    """One group's flows, at the times that all of them reach. The tables are [configuration][time]."""

    sample: Sample
    times: Values
    e_clover: Values
    charge: Values

    @property
    def t2_e(self) -> Values:
        """t²⟨E⟩ at each time."""
        weights = self.sample.weights.values
        return np.asarray(weights @ (self.times**2 * self.e_clover) / weights.sum())

    def around(self, t: float) -> tuple[slice, Values, Values]:
        """The nearest points, and the weights that give a cubic's value and slope at t from them."""
        start = max(0, min(int(np.searchsorted(self.times, t)) - 2, len(self.times) - _INTERPOLATION_POINTS))
        near = slice(start, start + _INTERPOLATION_POINTS)
        basis = BarycentricInterpolator(self.times[near], np.eye(len(self.times[near])), rng=0)
        return near, basis(t), basis.derivative(t)

    def at(self, t: Obs, table: Values) -> Obs:
        """The mean of a table at a time that has an error itself."""
        near, for_value, for_slope = self.around(t.value)
        value, slope = (self.sample.mean(table[:, near] @ weights) for weights in (for_value, for_slope))
        return linear(value.value, [1, slope.value], [value, t])


class Scale:
    def __init__(self, averager: Averager, slices: range | None) -> None:
        self._averager, self._simulation, self._slices = averager, averager.ensemble.simulation, slices

    @cached_property
    def su3(self) -> Flow:
        if not self._simulation.groups.su3:
            raise NotMeasuredError(f"{self._averager.ensemble.name} has no SU(3) field, and so no t0")
        return self._load("su3", "SU(3)", lambda flow: bool(flow.t2_e.max() >= REFERENCE_VALUE))

    @cached_property
    def t0(self) -> Obs:
        """Where t²⟨E⟩ = 0.3, for the clover density."""
        flow = self.su3
        table, curve = flow.times**2 * flow.e_clover, flow.t2_e
        if not (curve >= REFERENCE_VALUE).any():
            raise UnavailableError(
                f"the flow does not reach t²E = {REFERENCE_VALUE}: up to t = {flow.times[-1]:g} it gets to "
                f"{curve.max():.3f}",
                "run the flow further with a larger --t-max",
            )
        above = int(np.argmax(curve >= REFERENCE_VALUE))
        if above < 2:
            raise UnavailableError(
                "t0 lies before the first measurement of the flow", "run it with a smaller --every"
            )

        def excess(t: float) -> float:
            near, for_value, _ = flow.around(t)
            return float(curve[near] @ for_value) - REFERENCE_VALUE

        t0 = brentq(excess, flow.times[above - 1], flow.times[above], xtol=1e-14)
        near, for_value, for_slope = flow.around(t0)
        return linear(
            t0, [-1 / float(curve[near] @ for_slope)], [flow.sample.mean(table[:, near] @ for_value)]
        )

    @cached_property
    def alpha_r(self) -> Obs:
        """t0²⟨E_U1(t0)⟩/𝒩(t0). The ratio is nearly flat in t, so that is what is interpolated."""
        if self._simulation.u1 is None:
            raise NotMeasuredError(f"{self._averager.ensemble.name} has no U(1) field, and so no alpha_r")
        if self._simulation.u1.c0 != 1 or self._simulation.time_boundary != "periodic":
            raise UnavailableError(
                "the normalisation of alpha_r is known only for the Wilson U(1) action with periodic time"
            )
        t0 = self.t0
        flow = self._load("u1", "U(1)", lambda flow: bool(flow.times[-1] >= t0.value))
        if flow.times[-1] < t0.value:
            raise UnavailableError(
                f"the U(1) flow ends at t = {flow.times[-1]:g}, before t0", "run it with a larger --t-max"
            )
        table, near = np.zeros_like(flow.e_clover), flow.around(t0.value)[0]
        # 𝒩/t² stays finite at t = 0.
        times = np.maximum(flow.times[near], 1e-12)
        table[:, near] = flow.e_clover[:, near] * [
            t**2 / coupling_normalisation(self._simulation.lattice, t) for t in times
        ]
        return flow.at(t0, table)

    def charge(self, power: int = 1) -> Obs:
        return self.su3.at(self.t0, self.su3.charge**power)

    def charge_history(self) -> Values:
        near, for_value, _ = self.su3.around(self.t0.value)
        return self.su3.charge[:, near] @ for_value

    def _points(self, flow_ids: Iterable[int]) -> dict[int, list[tuple[float, float, float]]]:
        """The time, the action density and the charge, by flow."""
        point, points = FlowPoint, defaultdict(list)
        densities: Any = point.slices if self._slices else point.e_clover
        query = select(point.flow_id, point.t, densities, point.charge)
        for batch in batches(flow_ids):
            chosen = query.where(among(point.flow_id.expression, batch)).order_by(point.flow_id, point.t)
            for key, t, density, charge in self._averager.session.connection().execute(chosen).all():
                mean = fmean(density["e_clover"][x0] for x0 in self._slices) if self._slices else density
                points[key].append((t, mean, charge or 0.0))
        return points

    def _load(self, group: str, group_name: str, goes_far_enough: Callable[[Flow], bool]) -> Flow:
        """Flows that are not current stand in for the current ones only if they go far enough."""
        averager, sets = self._averager, flow_sets(self._averager, group, group_name)
        while True:
            ids, warning = next(sets)
            sample, points = averager.sample(ids), self._points(ids.values())
            length = min(map(len, points.values()))
            table = sample.table({key: points[flow_id][:length] for key, flow_id in ids.items()})
            flow = Flow(sample, table[0, :, 0], table[..., 1], table[..., 2])
            if not warning or goes_far_enough(flow):
                break
        averager.findings.result_ids.update(ids.values())
        if warning:
            averager.findings.warn(warning)
        if self._slices:
            averager.findings.warn(
                f"with {self._simulation.time_boundary} time boundaries, the action density is averaged over the "
                f"slices {self._slices[0]}-{self._slices[-1]}; --slices sets them"
            )
        return flow
