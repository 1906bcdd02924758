"""The gradient flow of one configuration."""

from collections.abc import Iterator

from cstardb_compute.arrays import ComplexArray
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import as_matrices
from cstardb_compute.gauge.flow import densities, flow
from cstardb_compute.kinds import Assignment
from cstardb_compute.schema.flow import Densities, FlowOutput, FlowRequest, Group
from cstardb_compute.schema.physics import Lattice


def compute(assignment: Assignment) -> FlowOutput:
    request, field = assignment.request(FlowRequest), assignment.read_field()
    if field.lattice.time_boundary != "periodic":
        raise ComputeError("the gradient flow needs periodic time boundaries")
    flows: dict[Group, tuple[Densities, ...]] = {}
    if "su3" in request.groups and field.su3 is not None:
        flows["su3"] = tuple(_history(field.lattice, field.su3, request, None))
    if "u1" in request.groups and field.u1 is not None:
        flows["u1"] = tuple(_history(field.lattice, as_matrices(field.u1), request, request.invqel))
    return FlowOutput(flows)


def _history(
    lattice: Lattice, links: ComplexArray, request: FlowRequest, invqel: float | None
) -> Iterator[Densities]:
    yield densities(lattice, links, invqel)
    for _ in range(request.measurements):
        flow(lattice, links, request.step, request.every)
        yield densities(lattice, links, invqel)
