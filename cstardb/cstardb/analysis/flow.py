"""What the gradient flow gives: the scales t0 and w0, and the coupling and the topological charge at t0."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BarycentricInterpolator, make_interp_spline
from scipy.optimize import brentq

from cstardb.analysis.inputs import FlowRow, once
from cstardb.analysis.physics import coupling_normalisation
from cstardb.analysis.sample import Averager, Sample
from cstardb.analysis.statistics.quantity import Quantity, Values, linear
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.ensembles.selection import Selected, describe, remedy
from cstardb.physics import listed
from cstardb.storage.models import Ensemble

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
    first: FlowRow

    @property
    def t2_e(self) -> Values:
        """t²⟨E⟩ at each time."""
        return self.mean_curve(self.times**2 * self.e_clover)

    def mean_curve(self, table: Values) -> Values:
        weights = self.sample.weights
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

    @once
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
                f"{scale} lies before the first measurement of the flow; run it with a smaller --every"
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
                f"{cause}; run the flow further: without --t-max, it goes on beyond t0 and w0"
            )
        goal = usual if usual > flow.ends.min() else flow.ends.max()
        short = [c for c, end in zip(flow.sample.configurations, flow.ends, strict=True) if end < goal]
        options = ("--step", f"{flow.first.step:g}", "--every", str(flow.first.every), "--t-max", f"{goal:g}")
        shortest = [
            c for c, end in zip(flow.sample.configurations, flow.ends, strict=True) if end == flow.times[-1]
        ]
        return UnavailableError(
            f"{cause}. The flows of configurations {describe(shortest)} end there, while others go on to "
            f"t = {goal:g}; {remedy('flow', ensemble, short, *options)}"
        )

    def alpha_r(self) -> Quantity:
        """t0²⟨E_U1(t0)⟩/𝒩(t0). The ratio is nearly flat in t, so that is what is interpolated."""
        if self._simulation.u1 is None:
            raise NotMeasuredError(f"{self._averager.ensemble.name} has no U(1) field, and so no alpha_r")
        if self._simulation.u1.c0 != 1 or self._simulation.time_boundary != "periodic":
            raise UnavailableError(
                "the normalisation of alpha_r is known only for the Wilson U(1) action with periodic time"
            )
        t0 = self.t0()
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
        mean, sectors = (
            self.su3.at(self.t0(), self.su3.charge**power),
            np.rint(list(self.charge_history().values())),
        )
        # The noise within one sector says nothing. Only sector 0 may be all that a small volume has.
        return replace(mean, frozen={object(): 1.0}) if sectors[0] and not np.ptp(sectors) else mean

    def charge_history(self) -> dict[Selected, float]:
        """At t0."""
        near, for_value, _ = self.su3.around(self.t0().value)
        return dict(zip(self.su3.sample.configurations, self.su3.charge[:, near] @ for_value, strict=True))

    def _load(self, group: str, group_name: str, goes_far_enough: Callable[[Flow], bool]) -> Flow:
        """The current flows. If their steps differ, a complete set of others stands in if it goes far enough."""
        inputs, findings = self._averager.inputs, self._averager.findings
        if not (rows := inputs.chosen.current_flows(group)):
            raise self._averager.not_measured(f"{group_name} flow", "flow")
        require_isotropic(inputs.ensemble, "a scale from the flow")
        current, settings = (
            {row.configuration_id: row for row in rows},
            defaultdict[str, list[Selected]](list),
        )
        for configuration in inputs.configurations:
            if row := current.get(configuration.configuration_id):
                settings[_setting(row)].append(configuration)
        if len(settings) == 1:
            flow = self._tabulate(rows)
        else:
            steps = ", and ".join(f"{setting} on {describe(own)}" for setting, own in settings.items())
            for rows in _complete_sets(inputs.chosen.all_flows(group), set(current)):
                if goes_far_enough(flow := self._tabulate(rows)):
                    break
            else:
                raise UnavailableError(
                    f"the {group_name} flows have different steps: {steps}; "
                    "flow them alike and equally far with --again, or choose with --configs"
                )
            findings.warn(
                f"the {group_name} flows with {_setting(flow.first)} are used, since all configurations have one; "
                f"the current ones have {steps}"
            )
        findings.result_ids.update(row.id for row in rows)
        if self._slices:
            findings.warn(
                f"with {self._simulation.time_boundary} time boundaries, the action density is averaged over the "
                f"slices {self._slices[0]}-{self._slices[-1]}; --slices sets them"
            )
        return flow

    def _tabulate(self, rows: list[FlowRow]) -> Flow:
        sample = self._averager.sample({row.configuration_id for row in rows})
        points = self._averager.inputs.chosen.flow_points(tuple(row.id for row in rows), self._slices)
        length = min(map(len, points.values()))
        table = sample.table({row.configuration_id: points[row.id][:length] for row in rows})
        ends = sample.table({row.configuration_id: points[row.id][-1, 0] for row in rows})
        return Flow(sample, table[0, :, 0], table[..., 1], table[..., 2], ends, min(rows, key=lambda x: x.id))


def require_isotropic(ensemble: Ensemble, what: str) -> None:
    if settings := ensemble.simulation.further.anisotropy:
        raise UnavailableError(
            f"{ensemble.name} has {listed(settings)}, and {what} on an anisotropic lattice needs "
            "the renormalised anisotropy, which cstardb does not know. Work it out in a formula, or import it "
            "with `cstardb import table --replace`"
        )


def _complete_sets(flows: list[FlowRow], wanted: set[int]) -> list[list[FlowRow]]:
    """For each setting that all these configurations have, their last flows. The set that goes furthest is first."""
    found: dict[str, dict[int, FlowRow]] = defaultdict(dict)
    for row in flows:
        if row.configuration_id in wanted:
            found[_setting(row)][row.configuration_id] = row
    complete = [list(own.values()) for own in found.values() if own.keys() == wanted]
    return sorted(complete, key=lambda rows: min((row.t_max, row.id) for row in rows), reverse=True)


def _setting(flow: FlowRow) -> str:
    return f"step {flow.step:g} every {flow.every}"
