"""The links and the clover term of one quark, arranged for the kernels."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from cstardb_compute.arrays import ComplexArray, IndexArray, RealArray, as_reals, dagger
from cstardb_compute.dirac.conversion import Conversion
from cstardb_compute.dirac.kernels import LINK_REALS, SITE_MATRIX_REALS, UPPER_TRIANGLE
from cstardb_compute.dirac.layout import Layout
from cstardb_compute.dirac.table_kernels import fill_clover, fill_links
from cstardb_compute.gauge.field import GaugeField, as_matrices
from cstardb_compute.gauge.geometry import STEPS
from cstardb_compute.gauge.halo import GaugeHalo, Surrounded
from cstardb_compute.gauge.paths import PLANES, PathSum, clover_leaves
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.physics import DiracParameters

# Temporary arrays cover this many blocks, so that they stay small on any lattice.
_CHUNK = 512

_ROWS, _COLUMNS = np.array(UPPER_TRIANGLE).T
_LEAVES = [clover_leaves(*plane) for plane in PLANES]


def chunks(blocks: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, blocks, _CHUNK))


def build(layout: Layout, field: GaugeField, parameters: DiracParameters) -> tuple[RealArray, RealArray]:
    """The links and the clover term without the mass, each with the parity as its first index."""
    if layout.simd.precision != "float64":
        double = Layout(layout.part)
        links, clover = map(Conversion(double, layout).table, build(double, field, parameters))
        return links, clover
    quark_field, width = _QuarkField(field, parameters), layout.simd.width
    links = layout.zeros(2 * layout.blocks, STEPS * LINK_REALS * width)
    clover = layout.zeros(2 * layout.blocks, SITE_MATRIX_REALS * width)
    # The tensor is csw_su3·F + i·csw_u1·qhat·G, where F keeps its trace. It enters with 1/2, and a leaf with 1/8.
    su3_weight, u1_weight = parameters.csw_su3 / 16, parameters.csw_u1 * parameters.qhat / 16
    for chunk in chunks(2 * layout.blocks):
        sites = layout.sites.reshape(-1, width)[chunk].reshape(-1)
        blocks = len(sites) // width
        for step in range(STEPS):
            su3, factors = map(as_reals, quark_field.hop(sites, step))
            fill_links.compiled(layout.simd)(links[chunk].reshape(-1), su3, factors, blocks, step)
        su3, u1 = map(as_reals, quark_field.leaves(sites))
        fill_clover.compiled(layout.simd)(clover[chunk].reshape(-1), su3, su3_weight, u1, u1_weight, blocks)
        if field.lattice.time_boundary == "open":
            _add_boundary_terms(clover[chunk], layout.part, sites, cast(float, parameters.cF))
    return links.reshape(2, -1), clover.reshape(2, -1)


def pack_site_matrices(matrices: ComplexArray) -> RealArray:
    """From hermitian [block][lane][chirality][6][6] to the kernels' [block][72][lane]."""
    triangle = np.ascontiguousarray(matrices[..., _ROWS, _COLUMNS]).view(np.float64)
    packed = np.concatenate([np.einsum("...ii->...i", matrices.real), triangle], axis=-1)
    return packed.reshape(*matrices.shape[:2], SITE_MATRIX_REALS).swapaxes(1, 2)


def unpack_site_matrices(packed: RealArray) -> ComplexArray:
    parts = packed.swapaxes(1, 2).reshape(len(packed), -1, 2, 36)
    matrices = np.zeros((*parts.shape[:3], 6, 6), np.complex128)
    matrices[..., _ROWS, _COLUMNS] = parts[..., 6::2] + 1j * parts[..., 7::2]
    matrices += dagger(matrices)
    matrices[..., range(6), range(6)] = parts[..., :6]
    return matrices


def _add_boundary_terms(clover: RealArray, part: Part, sites: IndexArray, cF: float) -> None:
    sites, quark_times = sites.reshape(len(clover), 1, 1, -1), part.lattice.quark_times
    matrices = clover.reshape(len(clover), 2, SITE_MATRIX_REALS // 2, -1)
    matrices *= part.has_quarks(sites)
    matrices[:, :, :6] += (cF - 1) * np.isin(part.times_of(sites), (quark_times[0], quark_times[-1]))


def _along(paths: PathSum, field: Surrounded, sites: IndexArray) -> ComplexArray:
    return paths(field.lattice, field.links, field.sites[sites])


class _QuarkField:
    """The gauge field as a quark of given charge and clover coefficients sees it."""

    def __init__(self, field: GaugeField, parameters: DiracParameters) -> None:
        self.part, self.parameters = field.part, parameters
        halo = GaugeHalo(self.part, depth=1)
        self.su3 = halo.around(field.su3) if field.su3 is not None else None
        self.u1 = halo.around(as_matrices(field.u1)) if field.u1 is not None and parameters.qhat else None

    def hop(self, sites: IndexArray, step: int) -> tuple[ComplexArray, ComplexArray]:
        """Matrices and factors whose product is −W(x,μ)/2 for a forward step, −W(x−μ,μ)†/2 for a backward one."""
        mu, is_backward = divmod(step, 2)
        extent, hop = self.part.lattice.size[mu], PathSum([(1.0, (step,))])
        factors = np.full(len(sites), -0.5, np.complex128)
        if self.u1 is not None:
            factors *= _along(hop, self.u1, sites).reshape(-1) ** self.parameters.qhat
        if is_open := self.part.lattice.time_boundary == "open":
            factors *= self.part.has_quarks(sites)
        if mu == 0:
            # No quark hops beyond these slices, or else it is antiperiodic.
            edge = self.part.lattice.quark_times[0 if is_backward else -1]
            factors[self.part.times_of(sites) == edge] *= 0 if is_open else -1
        elif theta := self.parameters.theta[mu - 1]:
            factors *= np.exp((-1j if is_backward else 1j) * theta / extent)
        if self.su3 is None:
            return np.tile(np.eye(3, dtype=np.complex128), (len(sites), 1, 1)), factors
        return _along(hop, self.su3, sites), factors

    def leaves(self, sites: IndexArray) -> tuple[ComplexArray, ComplexArray]:
        """Those of SU(3) and of U(1), as [plane][site]. They are zero where the quark does not feel them."""
        su3, u1 = (np.zeros((len(PLANES), len(sites), n, n), np.complex128) for n in (3, 1))
        for out, field, csw in (
            (su3, self.su3, self.parameters.csw_su3),
            (u1, self.u1, self.parameters.csw_u1),
        ):
            if field is not None and csw:
                for row, paths in zip(out, _LEAVES, strict=True):
                    row[:] = _along(paths, field, sites)
        return su3, u1
