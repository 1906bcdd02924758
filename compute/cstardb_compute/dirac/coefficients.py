"""The links and the clover term of one quark, arranged for the kernels."""

from collections.abc import Iterator

import numpy as np

from cstardb_compute.arrays import ComplexArray, IndexArray, RealArray, dagger
from cstardb_compute.dirac.kernels import LINK_REALS, SITE_MATRIX_REALS, UPPER_TRIANGLE
from cstardb_compute.dirac.layout import Layout
from cstardb_compute.dirac.spin import PAULI
from cstardb_compute.gauge.field import GaugeField, as_matrices
from cstardb_compute.gauge.geometry import STEPS
from cstardb_compute.gauge.halo import GaugeHalo, Surrounded
from cstardb_compute.gauge.paths import ELECTRIC, MAGNETIC, PathSum, clover_leaves
from cstardb_compute.schema.physics import DiracParameters

# Temporary arrays cover this many blocks, so that they stay small on any lattice.
_CHUNK = 512

_ROWS, _COLUMNS = np.array(UPPER_TRIANGLE).T


def chunks(blocks: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, blocks, _CHUNK))


def build(layout: Layout, field: GaugeField, parameters: DiracParameters) -> tuple[RealArray, RealArray]:
    """The links and the clover term without the mass, each with the parity as its first index."""
    quark_field = _QuarkField(field, parameters)
    width = layout.simd.width
    links = layout.zeros(2 * layout.blocks, STEPS, LINK_REALS, width)
    clover = layout.zeros(2 * layout.blocks, SITE_MATRIX_REALS, width)
    for chunk in chunks(2 * layout.blocks):
        sites = layout.sites.reshape(-1, width)[chunk].reshape(-1)
        for step in range(STEPS):
            hop = -0.5 * quark_field.link(sites, step)
            links[chunk, step] = hop.view(np.float64).reshape(-1, width, LINK_REALS).swapaxes(1, 2)
        clover[chunk] = pack_site_matrices(quark_field.clover(sites).reshape(-1, width, 2, 6, 6))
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


def _along(paths: PathSum, field: Surrounded, sites: IndexArray) -> ComplexArray:
    return paths(field.lattice, field.links, field.sites[sites])


class _QuarkField:
    """The gauge field as a quark of given charge and clover coefficients sees it."""

    def __init__(self, field: GaugeField, parameters: DiracParameters) -> None:
        self.part, self.parameters = field.part, parameters
        halo = GaugeHalo(self.part, depth=1)
        self.su3 = halo.around(field.su3) if field.su3 is not None else None
        self.u1 = halo.around(as_matrices(field.u1)) if field.u1 is not None and parameters.qhat else None

    def link(self, sites: IndexArray, step: int) -> ComplexArray:
        """W(x,μ) for a forward step, W(x−μ,μ)† for a backward one."""
        mu, is_backward = divmod(step, 2)
        extent, hop = self.part.lattice.size[mu], PathSum([(1.0, (step,))])
        link: ComplexArray = np.tile(np.eye(3, dtype=np.complex128), (len(sites), 1, 1))
        if self.su3 is not None:
            link = _along(hop, self.su3, sites)
        if self.u1 is not None:
            link *= _along(hop, self.u1, sites) ** self.parameters.qhat
        if mu == 0:
            time = self.part.times.start + sites // (self.part.volume // self.part.size[0])
            link[time == (0 if is_backward else extent - 1)] *= -1
        elif theta := self.parameters.theta[mu - 1]:
            link *= np.exp((-1j if is_backward else 1j) * theta / extent)
        return link

    def clover(self, sites: IndexArray) -> ComplexArray:
        """±(i/2) Σ_k σk (E_k ∓ B_k) for the upper and the lower spins, as [site][chirality][6][6]."""
        electric = np.array([self._tensor(sites, *plane) for plane in ELECTRIC])
        magnetic = np.array([self._tensor(sites, *plane) for plane in MAGNETIC])
        both = 0.5j * np.array([electric - magnetic, -electric - magnetic])
        matrices: ComplexArray = np.einsum("kst,hkxab->xhsatb", PAULI, both, optimize=True)
        return matrices.reshape(-1, 2, 6, 6)

    def _tensor(self, sites: IndexArray, mu: int, nu: int) -> ComplexArray:
        """X_μν = csw_su3·F_μν + i·csw_u1·qhat·G_μν. F keeps its trace."""
        leaves = np.zeros((len(sites), 3, 3), np.complex128)
        if self.su3 is not None and self.parameters.csw_su3:
            leaves += self.parameters.csw_su3 * _along(clover_leaves(mu, nu), self.su3, sites)
        if self.u1 is not None and self.parameters.csw_u1:
            strength = self.parameters.csw_u1 * self.parameters.qhat
            leaves += strength * _along(clover_leaves(mu, nu), self.u1, sites) * np.eye(3)
        return (leaves - dagger(leaves)) / 8
