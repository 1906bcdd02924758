"""`run flow`: which flows are still to be computed, and how they are stored."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any, get_args

import msgspec
from msgspec.structs import replace
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selection, all_configurations, configurations_of, describe
from cstardb.errors import CstardbError
from cstardb.jobs.kind import (
    Delivery,
    Keep,
    Kind,
    PlannedTask,
    RejectedResult,
    Subject,
    Work,
    require_as_planned,
)
from cstardb.kinds.options import require_implemented_physics, with_selection
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Ensemble, Flow, FlowPoint, Retraction
from cstardb.text.value_checks import COUNT, POSITIVE
from cstardb_compute.schema.flow import (
    Crossings,
    Curve,
    FlowOutput,
    FlowRequest,
    Group,
    bulk_mean,
    crossings,
    flow_time,
)
from cstardb_compute.schema.physics import Lattice

# The fastest mode decays at the rate 16, and RK3 is unstable once rate·step exceeds 2.5.
_STEP = POSITIVE.where("a number above 0 and at most 0.15", lambda step: step <= 0.15)
_MAX_MEASUREMENTS = 100_000

# Without t_max, every flow goes at least this far.
_LEAST_TIME = 2.0
# Both in units of the ensemble's later crossing. A flow that has to be repeated aims further than it needs to,
# since new configurations and the weights move the crossing.
_NEEDED_MARGIN, _AIMED_MARGIN = 1.1, 1.25


class StoredFlows:
    """The longest flow of each configuration and group, among those with one step and `every`."""

    def __init__(self, session: Session, ensemble: Ensemble, step: float, every: int) -> None:
        self._session, self._ensemble, self._interval = session, ensemble, step * every
        query = select(Flow.configuration_id, Flow.gauge_group, Flow.id, Flow.t_max).where(
            Flow.configuration_id.in_(configurations_of(ensemble)),
            Flow.id.not_in(select(Retraction.result_id)),
            Flow.step == step,
            Flow.every == every,
        )
        self._longest = {
            (row.configuration_id, row.gauge_group): row
            for row in session.execute(query.order_by(Flow.t_max, Flow.id))
        }

    def measurements(self, configuration_id: int, group: Group) -> int:
        """After the one at t = 0. A configuration without a flow has 0."""
        flow = self._longest.get((configuration_id, group))
        return round(flow.t_max / self._interval) if flow else 0

    @cached_property
    def crossings(self) -> Crossings:
        """Those of the unweighted average over the thermalised configurations."""
        return crossings(self._interval, self._curves)

    @cached_property
    def end(self) -> float:
        """The last time of that average."""
        return max((len(curve.e_clover) - 1 for curve in self._curves), default=0) * self._interval

    @cached_property
    def _curves(self) -> list[Curve]:
        keys = (
            (c.configuration_id, "su3")
            for c in all_configurations(self._session, self._ensemble)
            if c.thermalised
        )
        by_end = defaultdict(list)
        for flow in filter(None, map(self._longest.get, keys)):
            by_end[flow.t_max].append(flow.id)
        return [Curve(self._mean(batch), len(batch)) for ids in by_end.values() for batch in batches(ids)]

    def _mean(self, flow_ids: list[int]) -> list[float]:
        lattice, is_chosen = self._ensemble.simulation.lattice, among(FlowPoint.flow_id.expression, flow_ids)
        if lattice.time_boundary == "periodic":
            query = select(func.avg(FlowPoint.e_clover)).where(is_chosen)
            return list(self._session.scalars(query.group_by(FlowPoint.t).order_by(FlowPoint.t)))
        sums: dict[float, float] = defaultdict(float)
        for t, by_slice in self._session.execute(
            select(FlowPoint.t, FlowPoint.slices["e_clover"]).where(is_chosen)
        ):
            sums[t] += bulk_mean(lattice, by_slice)
        return [sums[t] / len(flow_ids) for t in sorted(sums)]


@dataclass
class FlowOptions:
    selection: Selection
    again: bool
    step: float
    t_max: float | None
    every: int

    def work(self) -> Work:
        self.step = _STEP.check("the step of the flow", self.step)
        self.t_max = None if self.t_max is None else POSITIVE.check("the largest flow time", self.t_max)
        self.every = COUNT.check("the number of steps between measurements", self.every)
        if (self.t_max or _LEAST_TIME) > _MAX_MEASUREMENTS * self.step * self.every:
            raise CstardbError(f"that flow would have more than {_MAX_MEASUREMENTS} measurements")
        parameters = {"step": self.step, "t_max": self.t_max, "every": self.every, "again": bool(self.again)}
        return Work("flow", parameters | self.selection.parameters, self.plan, warnings=self.warnings)

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        require_implemented_physics(ensemble, "flow")
        stored, simulation = StoredFlows(session, ensemble, self.step, self.every), ensemble.simulation
        requests = (
            (c, self._request(simulation, stored, c.configuration_id))
            for c in self.selection.apply(session, ensemble)
        )
        return [PlannedTask(c.label, c, request) for c, request in requests if request.groups]

    def warnings(self, session: Session, ensemble: models.Ensemble) -> list[str]:
        return self._ends_too_early(
            ensemble.simulation, StoredFlows(session, ensemble, self.step, self.every)
        )

    def review(self, session: Session, job: models.Job) -> list[str]:
        ensemble = session.get_one(models.Ensemble, job.ensemble_id)
        stored, simulation = StoredFlows(session, ensemble, self.step, self.every), ensemble.simulation
        done = set(
            session.scalars(select(models.Task.configuration_id).filter_by(job_id=job.id, state="done"))
        )
        needed = self._needed(simulation, stored)
        short = [
            c
            for c in all_configurations(session, ensemble)
            if c.configuration_id in done and 0 < stored.measurements(c.configuration_id, "su3") < needed
        ]
        warnings = self._ends_too_early(simulation, stored)
        if short and self.t_max is None:
            warnings.append(
                f"the flows of configurations {describe(short)} are past their own t0 and w0, but not safely past "
                "those of the ensemble; repeat `cstardb run flow` to take them further"
            )
        return warnings

    def _request(
        self, simulation: models.Simulation, stored: StoredFlows, configuration_id: int
    ) -> FlowRequest:
        least, most = self._bounds(simulation)
        su3, u1 = (
            0 if self.again else stored.measurements(configuration_id, group) for group in get_args(Group)
        )
        groups: tuple[Group, ...] = ()
        measurements, limit = least, None
        if simulation.groups.su3 and su3 < self._needed(simulation, stored):
            groups = ("su3", "u1") if simulation.groups.u1 and u1 < most else ("su3",)
            limit = most if most > least else None
            # Its own rule would stop a flow where it stopped before.
            if limit and (su3 or stored.crossings.later):
                measurements = self._past_crossings(simulation, stored, _AIMED_MARGIN)
        elif simulation.groups.u1:
            # As far as SU(3) went, unless it is far enough already.
            groups = ("u1",) if u1 < self._needed(simulation, stored) else ()
            measurements = max(least, su3) if self.t_max is None else least
        return FlowRequest(groups, simulation.u1_invqel, self.step, self.every, measurements, limit)

    def _bounds(self, simulation: models.Simulation) -> tuple[int, int]:
        """The fewest and the most measurements that a flow may have."""
        interval = self.step * self.every
        least = _measurements_to(self.t_max or _LEAST_TIME, interval)
        if self.t_max is not None or not simulation.groups.su3:
            return least, least
        in_box = math.floor(round(box_limit(simulation.lattice) / interval, 9))
        return least, max(least, min(in_box, _MAX_MEASUREMENTS))

    def _needed(self, simulation: models.Simulation, stored: StoredFlows) -> int:
        """The measurements with which a flow counts as finished."""
        return self._past_crossings(simulation, stored, _NEEDED_MARGIN)

    def _past_crossings(self, simulation: models.Simulation, stored: StoredFlows, margin: float) -> int:
        least, most = self._bounds(simulation)
        if least == most:
            return least
        # A crossing that the stored flows do not show lies beyond their end.
        crossing = stored.crossings.later or stored.end
        return min(most, max(least, _measurements_to(margin * crossing, self.step * self.every)))

    def _ends_too_early(self, simulation: models.Simulation, stored: StoredFlows) -> list[str]:
        end = flow_time(self.step, self.every * self._bounds(simulation)[1])
        if round(stored.end, 9) < round(end, 9) or not (missed := stored.crossings.missed_by(end)):
            return []
        advice = (
            "the box is too small to go further, unless you ask for it with --t-max"
            if self.t_max is None
            else "give a larger --t-max, or none to flow as far as needed"
        )
        return [
            f"the flows end at t = {end:g}, too early for {missed} on the configurations so far; {advice}"
        ]


def _measurements_to(time: float, interval: float) -> int:
    """A flow goes on to the first measurement at or beyond the time."""
    return max(1, math.ceil(round(time / interval, 9)))


def narrow(plain: Any, subject: Subject, keep: Keep) -> FlowRequest | None:
    request = msgspec.convert(plain, FlowRequest)
    flow = ("flow", subject.configuration_id, request.step, request.every)
    extent: float = request.measurements
    if request.most_measurements:
        # Its end is not known yet. It covers flows up to the least time, and waits for any that may go further.
        extent = _measurements_to(_LEAST_TIME, request.step * request.every) + 0.5
    groups = tuple(group for group in request.groups if keep((*flow, group), extent))
    # Without SU(3), the U(1) flow would not know where to end.
    if not groups or (request.most_measurements and "su3" not in groups):
        return None
    return replace(request, groups=groups)


def review(session: Session, job: models.Job) -> list[str]:
    return FlowOptions(**with_selection(job.activity.parameters)).review(session, job)


def store(delivery: Delivery) -> None:
    request, flows = delivery.request(FlowRequest), delivery.output(FlowOutput).flows
    length = max(map(len, flows.values()), default=0)
    is_in_bounds = request.measurements <= length - 1 <= (request.most_measurements or request.measurements)
    if not is_in_bounds or {g: len(history) for g, history in flows.items()} != dict.fromkeys(
        request.groups, length
    ):
        raise RejectedResult("it holds other flows than the job asked for")
    require_as_planned("u1" not in request.groups or request.invqel == delivery.ensemble.simulation.u1_invqel)
    times = [flow_time(request.step, request.every * n) for n in range(length)]
    for group, history in flows.items():
        flow = delivery.add_result(
            models.Flow,
            configuration_id=delivery.task.configuration_id,
            gauge_group=group,
            step=request.step,
            every=request.every,
            t_max=times[-1],
        )
        points = (
            (
                flow,
                t,
                fmean(x.e_clover),
                fmean(x.e_plaquette),
                None if x.charge is None else math.fsum(x.charge),
                x,
            )
            for t, x in zip(times, history, strict=True)
        )
        delivery.add_rows(models.FlowPoint, "flow_id t e_clover e_plaquette charge slices", points)


KIND = Kind("flow", lambda given: FlowOptions(**with_selection(given)).work(), narrow, store, review=review)


def box_limit(lattice: Lattice) -> float:
    """The flow time at which the smoothing radius √(8t) is half the smallest extent."""
    return (min(lattice.size) / 2) ** 2 / 8
