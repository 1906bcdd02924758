"""`run flow`: which flows are still to be computed, and how they are stored."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import msgspec
from msgspec.structs import replace
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Kind
from cstardb.jobs.overlap import Keep, Subject
from cstardb.jobs.tasks import Delivery, PlannedTask, RejectedResult, Work
from cstardb.kinds.options import require_implemented_physics, require_periodic_time, with_selection
from cstardb.storage import models
from cstardb.text.value_checks import COUNT, POSITIVE
from cstardb_compute.schema.flow import FlowOutput, FlowRequest, Group, flow_time

# The fastest mode decays at the rate 16, and RK3 is unstable once rate·step exceeds 2.5.
_STEP = POSITIVE.where("a number above 0 and at most 0.15", lambda step: step <= 0.15)
_MAX_MEASUREMENTS = 100_000


@dataclass
class FlowOptions:
    selection: Selection
    again: bool
    step: float
    t_max: float
    every: int

    def work(self) -> Work:
        self.step = _STEP.check("the step of the flow", self.step)
        self.t_max = POSITIVE.check("the largest flow time", self.t_max)
        self.every = COUNT.check("the number of steps between measurements", self.every)
        if self.t_max > _MAX_MEASUREMENTS * self.step * self.every:
            raise CstardbError(f"that flow would have more than {_MAX_MEASUREMENTS} measurements")
        parameters = {"step": self.step, "t_max": self.t_max, "every": self.every, "again": bool(self.again)}
        return Work("flow", parameters | self.selection.parameters, self.plan)

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        require_periodic_time(ensemble)
        require_implemented_physics(ensemble, "flow")
        simulation = ensemble.simulation
        # The flow goes on to the first measurement at or beyond t_max.
        measurements = max(1, math.ceil(round(self.t_max / (self.step * self.every), 9)))
        query = select(models.Flow.configuration_id, models.Flow.gauge_group).where(
            models.Flow.configuration_id.in_(configurations_of(ensemble)),
            models.Flow.id.not_in(select(models.Retraction.result_id)),
            models.Flow.step == self.step,
            models.Flow.every == self.every,
            models.Flow.t_max >= flow_time(self.step, self.every * measurements),
        )
        finished = set() if self.again else {tuple(row) for row in session.execute(query)}
        present: dict[Group, bool] = {"su3": simulation.groups.su3, "u1": simulation.groups.u1}
        tasks = []
        for c in self.selection.apply(session, ensemble):
            if groups := tuple(g for g in present if present[g] and (c.configuration_id, g) not in finished):
                tasks.append(
                    PlannedTask(
                        c.label,
                        c,
                        FlowRequest(groups, simulation.u1_invqel, self.step, self.every, measurements),
                    )
                )
        return tasks


def narrow(plain: Any, subject: Subject, keep: Keep) -> FlowRequest | None:
    request = msgspec.convert(plain, FlowRequest)
    flow = ("flow", subject.configuration_id, request.step, request.every)
    groups = tuple(group for group in request.groups if keep((*flow, group), request.measurements))
    return replace(request, groups=groups) if groups else None


def store(delivery: Delivery) -> None:
    request, flows = delivery.request(FlowRequest), delivery.output(FlowOutput).flows
    if {group: len(history) for group, history in flows.items()} != dict.fromkeys(
        request.groups, request.measurements + 1
    ):
        raise RejectedResult("it holds other flows than the job asked for")
    times = [flow_time(request.step, request.every * n) for n in range(request.measurements + 1)]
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


KIND = Kind("flow", lambda given: FlowOptions(**with_selection(given)).work(), narrow, store)
