"""Collects how terms of an action depend on the links and on the clover term of one Dirac operator."""

from functools import cache

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.dirac.coefficients import unpack_site_matrices
from cstardb_compute.dirac.derivative_kernels import add_hop_products, add_site_products
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.kernels import LINK_REALS, SITE_MATRIX_REALS
from cstardb_compute.dirac.layout import EVEN, ODD
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.dirac.spin import PAULI


class Derivative:
    def __init__(self, dirac: Dirac) -> None:
        self._dirac, layout = dirac, dirac.layout
        self._hops = layout.zeros(2, layout.blocks * 4 * LINK_REALS * layout.simd.width)
        self._sites = layout.zeros(2, layout.blocks * SITE_MATRIX_REALS * layout.simd.width)

    def add_squares(self, even_odd: EvenOdd, fields: RealArray, weights: RealArray) -> None:
        """The derivative of Σ weight·‖Q̂·x‖² at fixed x, for the rows x of `fields`.

        With y = 2·weight·Q̂·x it is Re (y, δQ̂·x). That is Re (y, γ5·δD·x) if both go on to the odd sites.
        """
        dirac, layout = self._dirac, self._dirac.layout
        x = (fields.reshape(-1), layout.zeros(fields.size))
        y = (layout.zeros(fields.size), layout.zeros(fields.size))
        even_odd.follow_on_odd_sites(x[ODD], x[EVEN])
        dirac.apply_to_parity(EVEN, y[EVEN], x[EVEN], x[ODD], even_odd.mass, gamma5=True)
        y[EVEN].reshape(fields.shape)[:] *= 2 * weights[:, None]
        even_odd.follow_on_odd_sites(y[ODD], y[EVEN])
        on_links = add_hop_products.compiled(layout.simd)
        on_sites = add_site_products.compiled(layout.simd, copies=layout.copies)
        for parity in (EVEN, ODD):
            on_sites(self._sites[parity], x[parity], y[parity], layout.blocks, len(fields))
            # A backward hop from x to y is the conjugate of the forward hop from y to x.
            for same, other in ((y, x), (x, y)):
                arguments = (self._hops[parity], same[parity], dirac.links[parity], layout.copies)
                dirac.halo.hop(on_links, parity, other[1 - parity], *arguments)

    def add_ln_det(self, even_odd: EvenOdd, weight: float) -> None:
        """The derivative of weight·ln|det D_oo|."""
        self._sites[ODD] -= weight * self._dirac.layout.copies * even_odd.minus_inverse

    def on_links(self) -> ComplexArray:
        """M(x,μ) such that the hops change the action by Σ Re tr(X·M) under W → (1 + X)·W."""
        return self._in_site_order(self._hops).view(np.complex128).reshape(-1, 4, 3, 3)

    def on_tensor(self) -> ComplexArray:
        """Λ_μν(x), for each of `PLANES`, such that the clover term changes the action by Σ tr(Λ·δX_μν)."""
        reals = self._in_site_order(self._sites) @ _tensor_from_site_matrix()
        return reals.view(np.complex128).reshape(-1, 6, 3, 3)

    def _in_site_order(self, blocks: RealArray) -> RealArray:
        layout = self._dirac.layout
        by_lane = blocks.reshape(2, layout.blocks, -1, layout.simd.width).swapaxes(2, 3)
        ordered = np.empty((layout.part.volume, by_lane.shape[-1]))
        ordered[layout.sites] = by_lane
        return ordered


@cache
def _tensor_from_site_matrix() -> RealArray:
    """The transpose of the linear map from the field tensor to ±(i/2) Σ_k σk (E_k ∓ B_k)."""
    basis = unpack_site_matrices(np.eye(SITE_MATRIX_REALS)[..., None]).reshape(-1, 2, 2, 3, 2, 3)
    upper, lower = 0.5j * np.einsum("kts,nhsatb->hnkab", PAULI, basis)
    tensor = np.ascontiguousarray(np.concatenate([upper - lower, -upper - lower], axis=1))
    return tensor.reshape(SITE_MATRIX_REALS, -1).view(np.float64)
