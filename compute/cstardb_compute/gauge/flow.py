"""The gradient flow of one gauge group, and the densities measured along it.

The flow always uses the plaquette action, and neither a coupling nor the factor ½ of C* enters.
"""

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.gauge.action import GaugeAction
from cstardb_compute.gauge.exponential import rotate
from cstardb_compute.gauge.field import project_to_algebra
from cstardb_compute.gauge.halo import GaugeHalo
from cstardb_compute.gauge.paths import ELECTRIC, MAGNETIC, clover_leaves, plaquettes_in
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.flow import Densities

# Lüscher's third-order scheme. Each exponent is a·Z + b·(the exponent before), for the generator Z of that stage.
_RK3 = ((1 / 4, 0.0), (8 / 9, -17 / 9), (3 / 4, -1.0))


def flow(part: Part, links: ComplexArray, step: float, steps: int) -> None:
    """In place."""
    action = GaugeAction(part, beta=links.shape[-1], c0=1.0)
    exponent = np.zeros_like(links)
    for _ in range(steps):
        for new, old in _RK3:
            exponent *= old
            exponent -= new * step * action.force(links)
            rotate(part.team, links, exponent)


def densities(part: Part, links: ComplexArray, invqel: float | None) -> Densities:
    """`invqel` is None for SU(3). For U(1) it scales the field tensor, as in openQ*D."""
    lattice, surrounded = part.lattice, GaugeHalo(part, depth=1).around(links)
    colours, slice_volume = links.shape[-1], lattice.volume // lattice.size[0]
    scale = 1.0 if invqel is None else invqel**2 / 2

    def by_slice(values: RealArray) -> RealArray:
        sums: RealArray = values.reshape(part.size[0], -1).sum(axis=1)
        return sums

    temporal, spatial = (
        by_slice(3 * colours - np.einsum("xii->x", plaquettes_in(planes)(*surrounded).real))
        for planes in (ELECTRIC, MAGNETIC)
    )
    clover, charge = np.zeros((2, part.size[0]))
    for planes in zip(ELECTRIC, MAGNETIC, strict=True):
        e, b = (project_to_algebra(clover_leaves(*plane)(*surrounded)) / 4 for plane in planes)
        # For anti-hermitian matrices, −tr(a·b) = Re Σ a*·b.
        clover += by_slice((e.conj() * e + b.conj() * b).real)
        charge += by_slice((e.conj() * b).real) / (4 * np.pi**2)
    temporal, spatial, clover, charge = part.over_all_times(np.array([temporal, spatial, clover, charge]))
    plaquette = 2 * spatial + temporal + np.roll(temporal, 1)
    return Densities(
        e_plaquette=tuple((scale * plaquette / slice_volume).tolist()),
        e_clover=tuple((scale * clover / slice_volume).tolist()),
        charge=tuple(charge.tolist()) if invqel is None else None,
    )
