"""The gradient flow of one configuration."""

from collections.abc import Iterator
from itertools import islice

from cstardb_compute.arrays import ComplexArray
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import GaugeField, as_matrices
from cstardb_compute.gauge.flow import densities, flow
from cstardb_compute.kinds import Assignment
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.flow import (
    Curve,
    Densities,
    FlowOutput,
    FlowRequest,
    Group,
    bulk_mean,
    crossings,
    flow_time,
)
from cstardb_compute.schema.physics import MEASURABLE, Lattice


def compute(assignment: Assignment) -> FlowOutput:
    request = assignment.request(FlowRequest)
    with assignment.field() as field:
        output = _flows(field, request)
    if assignment.team.rank == 0 and (su3 := output.flows.get("su3")):
        end = flow_time(request.step, request.every * (len(su3) - 1))
        curve = Curve([bulk_mean(assignment.job.lattice, x.e_clover) for x in su3])
        own = crossings(request.step * request.every, [curve])
        if missed := own.missed_by(end):
            print(
                f"{assignment.task.label}: the flow ends at t = {end:g}, too early for {missed}", flush=True
            )
    return output


def _flows(field: GaugeField, request: FlowRequest) -> FlowOutput:
    if (boundary := field.lattice.time_boundary) not in MEASURABLE:
        raise ComputeError(f"the gradient flow needs periodic or open time boundaries, not {boundary}")
    flows: dict[Group, tuple[Densities, ...]] = {}
    if "su3" in request.groups and field.su3 is not None:
        flows["su3"] = tuple(
            _far_enough(_history(field.part, field.su3, request, None), request, field.lattice)
        )
    if "u1" in request.groups and field.u1 is not None:
        length = len(flows["su3"]) if flows else request.measurements + 1
        flows["u1"] = tuple(
            islice(_history(field.part, as_matrices(field.u1), request, request.invqel), length)
        )
    return FlowOutput(flows)


def _far_enough(history: Iterator[Densities], request: FlowRequest, lattice: Lattice) -> Iterator[Densities]:
    """All ranks of a team hold the same densities to the last bit, so they stop together."""
    e_clover: list[float] = []
    while request.goes_on(e_clover):
        measured = next(history)
        e_clover.append(bulk_mean(lattice, measured.e_clover))
        yield measured


def _history(
    part: Part, links: ComplexArray, request: FlowRequest, invqel: float | None
) -> Iterator[Densities]:
    while True:
        yield densities(part, links, invqel)
        flow(part, links, request.step, request.every)
