"""The gradient flow of one gauge group, and the densities measured along it.

The flow always uses the plaquette action, and neither a coupling nor the factor ½ of C* enters.
"""

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray, aligned_zeros, as_reals
from cstardb_compute.gauge.exponential import series
from cstardb_compute.gauge.flow_kernels import flow_stage, tensor_products
from cstardb_compute.gauge.geometry import neighbours
from cstardb_compute.gauge.halo import GaugeHalo
from cstardb_compute.gauge.paths import ELECTRIC, MAGNETIC, clover_leaves, plaquettes_in
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.flow import Densities
from cstardb_compute.simd.host import widest

# Lüscher's third-order scheme. Each exponent is a·Z + b·(the exponent before), for the generator Z of that stage.
_RK3 = ((1 / 4, 0.0), (8 / 9, -17 / 9), (3 / 4, -1.0))
# Six plaquettes less their trace have a norm of at most 8, and the last exponent adds up 19/9 such forces.
_LARGEST_RATE = 8 * 19 / 9


def flow(part: Part, links: ComplexArray, step: float, steps: int) -> None:
    """In place."""
    halo, colours = GaugeHalo(part, depth=1), links.shape[-1]
    stage, exponents = (
        flow_stage.compiled(widest(), colours=colours),
        aligned_zeros((links.size,), np.float64),
    )
    # A bound that needs no look at the field, and so is the same on all ranks.
    coefficients = series(_LARGEST_RATE * abs(step))
    # The halo of a split lattice is a copy already.
    current, spare = links, links if part.team.directions else np.empty_like(links)
    for new, old in _RK3 * steps:
        lattice, source, sites = halo.around(current)
        field = (as_reals(source), neighbours(lattice, 4).reshape(-1), sites, len(sites))
        stage(as_reals(spare), *field, exponents, old, new * step, coefficients, len(coefficients))
        current, spare = spare, current
    if current is not links:
        links[:] = current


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
    products = tensor_products.compiled(widest(), colours=colours)
    for planes in zip(ELECTRIC, MAGNETIC, strict=True):
        e, b = (as_reals(clover_leaves(*plane)(*surrounded)).reshape(part.size[0], -1) for plane in planes)
        sums = (
            np.array([products(*pair, part.volume // part.size[0]) for pair in zip(e, b, strict=True)]) / 16
        )
        clover += sums[:, 0]
        charge += sums[:, 1] / (4 * np.pi**2)
    temporal, spatial, clover, charge = part.over_all_times(np.array([temporal, spatial, clover, charge]))
    plaquette = 2 * spatial + temporal + np.roll(temporal, 1)
    return Densities(
        e_plaquette=tuple((scale * plaquette / slice_volume).tolist()),
        e_clover=tuple((scale * clover / slice_volume).tolist()),
        charge=tuple(charge.tolist()) if invqel is None else None,
    )
