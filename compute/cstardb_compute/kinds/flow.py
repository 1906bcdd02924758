"""The gradient flow of one configuration."""

from collections.abc import Iterator

from cstardb_compute.arrays import ComplexArray
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import GaugeField, as_matrices
from cstardb_compute.gauge.flow import densities, flow
from cstardb_compute.kinds import Assignment
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.flow import Densities, FlowOutput, FlowRequest, Group


def compute(assignment: Assignment) -> FlowOutput:
    with assignment.field() as field:
        return _flows(field, assignment.request(FlowRequest))


def _flows(field: GaugeField, request: FlowRequest) -> FlowOutput:
    if field.lattice.time_boundary != "periodic":
        raise ComputeError("the gradient flow needs periodic time boundaries")
    flows: dict[Group, tuple[Densities, ...]] = {}
    if "su3" in request.groups and field.su3 is not None:
        flows["su3"] = tuple(_history(field.part, field.su3, request, None))
    if "u1" in request.groups and field.u1 is not None:
        flows["u1"] = tuple(_history(field.part, as_matrices(field.u1), request, request.invqel))
    return FlowOutput(flows)


def _history(
    part: Part, links: ComplexArray, request: FlowRequest, invqel: float | None
) -> Iterator[Densities]:
    yield densities(part, links, invqel)
    for _ in range(request.measurements):
        flow(part, links, request.step, request.every)
        yield densities(part, links, invqel)
