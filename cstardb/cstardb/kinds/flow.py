"""`run flow`: which flows are still to be computed, and how they are stored."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from statistics import fmean
from typing import Any, get_args

from msgspec.structs import replace
from sqlalchemy import Row, Select, func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import all_configurations, configurations_of, describe
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Delivery, Keep, PlannedTask, RejectedResult, Subject, require_as_planned
from cstardb.jobs.needs import OF_CONFIGURATION, Needs, has_a_row
from cstardb.kinds.measurement import MeasurementKind, require_implemented_physics
from cstardb.options.jobs import Flow
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models.views import current_flow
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

_MAX_MEASUREMENTS = 100_000

# Without t_max, every flow goes at least this far.
_LEAST_TIME = 2.0
# Both in units of the ensemble's later crossing. A flow that has to be repeated aims further than it needs to,
# since new configurations and the weights move the crossing.
_NEEDED_MARGIN, _AIMED_MARGIN = 1.1, 1.25


class StoredFlows:
    """The longest flow of each configuration and group, among those with one step and `every`."""

    def __init__(self, session: Session, ensemble: models.Ensemble, step: float, every: int) -> None:
        self._session, self._ensemble, self._interval = session, ensemble, step * every
        query = select(
            models.Flow.configuration_id, models.Flow.gauge_group, models.Flow.id, models.Flow.t_max
        ).where(
            models.Flow.configuration_id.in_(configurations_of(ensemble)),
            models.Flow.id.not_in(select(models.Retraction.result_id)),
            models.Flow.step == step,
            models.Flow.every == every,
        )
        self._longest = {
            (row.configuration_id, row.gauge_group): row
            for row in session.execute(query.order_by(models.Flow.t_max, models.Flow.id))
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
        lattice, is_chosen = (
            self._ensemble.simulation.lattice,
            among(models.FlowPoint.flow_id.expression, flow_ids),
        )
        if lattice.time_boundary == "periodic":
            query = select(func.avg(models.FlowPoint.e_clover)).where(is_chosen)
            return list(
                self._session.scalars(query.group_by(models.FlowPoint.t).order_by(models.FlowPoint.t))
            )
        sums: dict[float, float] = defaultdict(float)
        for t, by_slice in self._session.execute(
            select(models.FlowPoint.t, models.FlowPoint.slices["e_clover"]).where(is_chosen)
        ):
            sums[t] += bulk_mean(lattice, by_slice)
        return [sums[t] / len(flow_ids) for t in sorted(sums)]


class FlowKind(MeasurementKind[Flow, FlowRequest]):
    name = "flow"
    request_type = FlowRequest
    needs = Needs(
        wants="""SELECT k.piece FROM (SELECT 'su3' AS piece UNION ALL SELECT 'u1') k, simulation s
            WHERE s.id = e.simulation_id AND CASE k.piece WHEN 'su3' THEN s.su3_beta ELSE s.u1_alpha END IS NOT NULL""",
        has=f"SELECT x.gauge_group AS piece FROM flow x WHERE {OF_CONFIGURATION}",
        has_any=has_a_row("flow", "configuration_id", "c.id"),
        # An ensemble and its targets share their flows.
        jobs="j.kind = 'flow' AND j.ensemble_id IN (SELECT id FROM ensemble WHERE simulation_id = e.simulation_id)",
    )

    def __init__(self, options: Flow) -> None:
        super().__init__(options)
        self.step, self.every, self.t_max = options.step, options.every, options.t_max
        if (self.t_max or _LEAST_TIME) > _MAX_MEASUREMENTS * self.step * self.every:
            raise CstardbError(f"that flow would have more than {_MAX_MEASUREMENTS} measurements")

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        require_implemented_physics(ensemble, "flow")
        stored, simulation = StoredFlows(session, ensemble, self.step, self.every), ensemble.simulation
        requests = (
            (c, self._request(simulation, stored, c.configuration_id))
            for c in self.selection.apply(session, ensemble)
        )
        return [PlannedTask.on(c, request) for c, request in requests if request.groups]

    def warnings(
        self, session: Session, ensemble: models.Ensemble, planned: Sequence[PlannedTask]
    ) -> list[str]:
        return self._ends_too_early(
            ensemble.simulation, StoredFlows(session, ensemble, self.step, self.every)
        )

    @staticmethod
    def narrow(request: FlowRequest, subject: Subject, keep: Keep) -> FlowRequest | None:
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

    @staticmethod
    def store(request: FlowRequest, delivery: Delivery) -> None:
        flows = delivery.output(FlowOutput).flows
        length = max(map(len, flows.values()), default=0)
        is_in_bounds = (
            request.measurements <= length - 1 <= (request.most_measurements or request.measurements)
        )
        lengths = {group: len(history) for group, history in flows.items()}
        if not is_in_bounds or lengths != dict.fromkeys(request.groups, length):
            raise RejectedResult("it holds other flows than the job asked for")
        require_as_planned(
            "u1" not in request.groups or request.invqel == delivery.ensemble.simulation.u1_invqel
        )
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

    @staticmethod
    def settings_of_results(ensemble: models.Ensemble) -> Select[*tuple[Any, ...]]:
        view = current_flow.c
        query = select(view.id, view.step, view.every, view.t_max)
        return query.where(view.configuration_id.in_(configurations_of(ensemble)))

    @staticmethod
    def options_of(settings: Row[Any], asked: Mapping[str, Any]) -> dict[str, Any]:
        # Without --t-max, each flow went as far as it needed.
        t_max = None if asked and asked["t_max"] is None else settings.t_max
        return {"step": settings.step, "every": settings.every, "t_max": t_max}

    @classmethod
    def review(cls, session: Session, job: models.Job) -> list[str]:
        return cls.of_job(job)._review(session, job)

    def _review(self, session: Session, job: models.Job) -> list[str]:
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
            0 if self.options.again else stored.measurements(configuration_id, group)
            for group in get_args(Group)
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
        in_box = math.floor(round(_box_limit(simulation.lattice) / interval, 9))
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


def _box_limit(lattice: Lattice) -> float:
    """The flow time at which the smoothing radius √(8t) is half the smallest extent."""
    return (min(lattice.size) / 2) ** 2 / 8


def _measurements_to(time: float, interval: float) -> int:
    """A flow goes on to the first measurement at or beyond the time."""
    return max(1, math.ceil(round(time / interval, 9)))


KIND = FlowKind
