"""The scales t0 and w0, and the coupling and the topological charge at t0."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
from scipy.interpolate import BarycentricInterpolator, make_interp_spline
from scipy.optimize import brentq
from sqlalchemy import select

from cstardb.analysis.averages import Averager
from cstardb.analysis.flow.choice import flow_sets
from cstardb.analysis.physics import coupling_normalisation
from cstardb.analysis.sample import Sample
from cstardb.analysis.statistics.quantity import Quantity, Values, linear
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.ensembles.selection import describe, remedy
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches

REFERENCE_VALUE = 0.3

_INTERPOLATION_POINTS = 4


@dataclass(frozen=True)
class Flow:
    """One group's flows, at the times that all of them reach. The tables are [configuration][time]."""

    sample: Sample
    times: Values
    e_clover: Values
    charge: Values
    ends: Values
    """How far each configuration was flowed."""
    first_id: int

    @property
    def t2_e(self) -> Values:
        """t²⟨E⟩ at each time."""
        return self.mean_curve(self.times**2 * self.e_clover)

    def mean_curve(self, table: Values) -> Values:
        weights = self.sample.weights.values
        return np.asarray(weights @ table / weights.sum())

    def around(self, t: float) -> tuple[slice, Values, Values]:
        """The nearest points, and the weights that give a cubic's value and slope at t from them."""
        start = max(0, min(int(np.searchsorted(self.times, t)) - 2, len(self.times) - _INTERPOLATION_POINTS))
        near = slice(start, start + _INTERPOLATION_POINTS)
        basis = BarycentricInterpolator(self.times[near], np.eye(len(self.times[near])), rng=0)
        return near, basis(t), basis.derivative(t)

    def at(self, t: Quantity, table: Values) -> Quantity:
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
    def t0(self) -> Quantity:
        """Where t²⟨E⟩ = 0.3, for the clover density."""
        return self._crossing("t0", "t²E", self.su3.times**2 * self.su3.e_clover)

    def w0(self) -> Quantity:
        """w0² is the time at which t·d/dt t²⟨E⟩ = 0.3."""
        times = self.su3.times
        spline = make_interp_spline(times, times**2 * self.su3.e_clover, k=min(5, len(times) - 1), axis=1)
        return self._crossing("w0²", "t·d(t²E)/dt", times * spline(times, 1)) ** 0.5

    def _crossing(self, scale: str, what: str, table: Values) -> Quantity:
        flow = self.su3
        curve = flow.mean_curve(table)
        if not (curve >= REFERENCE_VALUE).any():
            raise self._too_short(
                flow,
                f"the flow does not reach {what} = {REFERENCE_VALUE}: up to t = {flow.times[-1]:g} it gets to "
                f"{curve.max():.3f}",
            )
        above = int(np.argmax(curve >= REFERENCE_VALUE))
        if above < 2:
            raise UnavailableError(
                f"{scale} lies before the first measurement of the flow", "run it with a smaller --every"
            )

        def excess(t: float) -> float:
            near, for_value, _ = flow.around(t)
            return float(curve[near] @ for_value) - REFERENCE_VALUE

        time = brentq(excess, flow.times[above - 1], flow.times[above], xtol=1e-14)
        near, for_value, for_slope = flow.around(time)
        slope = float(curve[near] @ for_slope)
        return linear(time, [-1 / slope], [flow.sample.mean(table[:, near] @ for_value)])

    def _too_short(self, flow: Flow, cause: str) -> UnavailableError:
        """The mean ends with the shortest flow, so a few short ones hold all others back."""
        ensemble, usual = self._averager.ensemble, float(np.quantile(flow.ends, 0.5, method="higher"))
        if flow.ends.max() == flow.ends.min():
            return UnavailableError(
                cause, "run the flow further: without --t-max, it goes on beyond t0 and w0"
            )
        goal = usual if usual > flow.ends.min() else flow.ends.max()
        short = [c for c, end in zip(flow.sample.configurations, flow.ends, strict=True) if end < goal]
        first = self._averager.session.get_one(models.Flow, flow.first_id)
        options = ("--step", f"{first.step:g}", "--every", str(first.every), "--t-max", f"{goal:g}")
        shortest = [
            c for c, end in zip(flow.sample.configurations, flow.ends, strict=True) if end == flow.times[-1]
        ]
        return UnavailableError(
            f"{cause}. The flows of configurations {describe(shortest)} end there, while others go on to "
            f"t = {goal:g}",
            remedy("flow", ensemble, short, *options),
        )

    @cached_property
    def alpha_r(self) -> Quantity:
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
            raise self._too_short(flow, f"the U(1) flow ends at t = {flow.times[-1]:g}, before t0")
        table, near = np.zeros_like(flow.e_clover), flow.around(t0.value)[0]
        # 𝒩/t² stays finite at t = 0.
        times = np.maximum(flow.times[near], 1e-12)
        table[:, near] = flow.e_clover[:, near] * [
            t**2 / coupling_normalisation(self._simulation.lattice, t) for t in times
        ]
        return flow.at(t0, table)

    def charge(self, power: int = 1) -> Quantity:
        mean, sectors = self.su3.at(self.t0, self.su3.charge**power), np.rint(self.charge_history())
        # The noise within one sector says nothing. Only sector 0 may be all that a small volume has.
        return replace(mean, frozen={object(): 1.0}) if sectors[0] and not np.ptp(sectors) else mean

    def charge_history(self) -> Values:
        near, for_value, _ = self.su3.around(self.t0.value)
        return self.su3.charge[:, near] @ for_value

    def _points(self, flow_ids: Iterable[int]) -> dict[int, list[tuple[float, float, float]]]:
        """The time, the action density and the charge, by flow."""
        point, points = models.FlowPoint, defaultdict(list)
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
            ends = sample.table({key: points[flow_id][-1][0] for key, flow_id in ids.items()})
            flow = Flow(sample, table[0, :, 0], table[..., 1], table[..., 2], ends, min(ids.values()))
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
