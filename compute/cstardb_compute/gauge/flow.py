"""The gradient flow of one gauge group, and the densities measured along it.

The flow always uses the plaquette action, and neither a coupling nor the factor ½ of C* enters.
On an open boundary the spatial plaquettes count half, and the spatial links move twice as fast.
"""

from collections.abc import Iterator
from itertools import groupby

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
    exponents = aligned_zeros((part.volume, 4 * colours**2), np.float64)
    stages = [
        (own, flow_stage.compiled(widest(), colours=colours, on_boundary=on_boundary))
        for own, on_boundary in _stretches(part)
    ]
    if part.lattice.time_boundary == "open" and part.times.stop == part.lattice.size[0]:
        # As in SU(3), so that no plaquette closes. U(1) stores the angle 0 there.
        links[-part.volume // part.size[0] :, 0] = 0
    # A bound that needs no look at the field, and so is the same on all ranks.
    coefficients = series(_LARGEST_RATE * abs(step))
    # The halo of a split lattice is a copy already.
    current, spare = links, links if part.team.directions else np.empty_like(links)
    for new, old in _RK3 * steps:
        lattice, source, sites = halo.around(current)
        for own, stage in stages:
            field = (as_reals(source), neighbours(lattice, 4).reshape(-1), sites[own], len(sites[own]))
            numbers = (old, new * step, coefficients, len(coefficients))
            stage(as_reals(spare[own]), *field, exponents[own].reshape(-1), *numbers)
        current, spare = spare, current
    if current is not links:
        links[:] = current


def _stretches(part: Part) -> Iterator[tuple[slice, bool]]:
    """Consecutive sites, and whether they lie on an open boundary."""
    end = 0
    for on_boundary, times in groupby(part.times, lambda time: time not in part.lattice.quark_times):
        yield slice(end, end := end + len(list(times)) * part.volume // part.size[0]), on_boundary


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
    if lattice.time_boundary == "open":
        spatial[[0, -1]] /= 2
        temporal[-1] = clover[[0, -1]] = charge[[0, -1]] = 0
    plaquette = 2 * spatial + temporal + np.roll(temporal, 1)
    return Densities(
        e_plaquette=tuple((scale * plaquette / slice_volume).tolist()),
        e_clover=tuple((scale * clover / slice_volume).tolist()),
        charge=tuple(charge.tolist()) if invqel is None else None,
    )
