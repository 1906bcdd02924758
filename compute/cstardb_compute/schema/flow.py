"""What a gradient flow job is asked, and what it answers."""

from typing import Literal

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import Record

Group = Literal["su3", "u1"]


class FlowRequest(Record, frozen=True):
    groups: tuple[Group, ...]
    invqel: float | None
    step: float
    every: int
    """Steps from one measurement to the next."""
    measurements: int
    """After the one at t = 0."""


def flow_time(step: float, steps: int) -> float:
    """Rounded, so that 3 × 0.2 is found as 0.6, and equal times of different flows are equal."""
    return round(step * steps, 12)


class Densities(Record, frozen=True):
    """For each time slice of the physical lattice: the action densities per site, and its share of the charge."""

    e_plaquette: tuple[float, ...]
    e_clover: tuple[float, ...]
    charge: tuple[float, ...] | None


class FlowOutput(Record, frozen=True):
    flows: dict[Group, tuple[Densities, ...]]


def peak_bytes(size: Footprint, request: object) -> float:
    return 3 * size.gauge_field + size.gauge_halo
