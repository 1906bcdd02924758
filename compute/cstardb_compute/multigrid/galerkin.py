"""The matrices of the coarse operator P†·D·P, column by column."""

from typing import NamedTuple

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.dirac import kernels
from cstardb_compute.dirac.layout import EVEN, ODD
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.gauge.geometry import STEPS
from cstardb_compute.multigrid.transfer import Transfer
from cstardb_compute.multigrid.transfer_kernels import ROWS
from cstardb_compute.schema.footprint import VECTORS
from cstardb_compute.simd.packed import pack


class CoarseMatrices(NamedTuple):
    links: RealArray
    """[site][step][column][row], packed. Across a C* boundary, the columns stand for J times the basis."""
    local: ComplexArray
    """[site][row][column], without the mass."""


def project(dirac: Dirac, transfer: Transfer, mass: float) -> CoarseMatrices:
    """The basis is orthonormal only to its few digits, so the result is best near `mass`."""
    layout, sites, faces = dirac.layout, transfer.aggregates.count, transfer.aggregates.faces()
    links, local = layout.zeros(sites, STEPS, ROWS, ROWS), np.empty((sites, ROWS, ROWS), np.complex64)
    hop_along, terms = kernels.hop_along.compiled(layout.simd), layout.zeros(STEPS, layout.half_size)
    steps = np.zeros((2, layout.blocks), np.int32)
    for step, face in enumerate(faces):
        for parity in (EVEN, ODD):
            steps[parity, face.blocks[parity]] |= 1 << step
    field, image = dirac.space.zeros(), dirac.space.zeros()
    halves = layout.halves(field)
    for column in range(ROWS):
        _set_to_basis_vector(field, transfer, column)
        dirac.apply(image, field, mass)
        hops = np.zeros((sites, STEPS, 2, ROWS), np.float32)
        for parity in (EVEN, ODD):
            tables = dirac.links[parity], steps[parity], layout.copies
            dirac.halo.hop(hop_along, parity, halves[1 - parity], terms.reshape(-1), *tables)
            for step, face in enumerate(faces):
                hops[:, step] += transfer.restrict(terms[step], parity, face, quark_only=True)[:, 0]
        links[:, :, column] = pack(hops[:, :, 0], hops[:, :, 1])
        # The field has this vector on all aggregates. What does not come through a face is the aggregate's own.
        own = transfer.restrict_all(image, quark_only=True)[:, 0] - hops.sum(axis=1)
        local[:, :, column] = own[:, 0] + 1j * own[:, 1]
    # A basis vector that is zero couples to nothing, so any diagonal entry will do for it.
    local[:, range(ROWS), range(ROWS)] += np.where(transfer.is_zero.reshape(sites, ROWS), 4, -mass)
    return CoarseMatrices(links, local)


def _set_to_basis_vector(field: RealArray, transfer: Transfer, column: int) -> None:
    """b on the quark's copy and J·b on the antiquark's."""
    coarse = np.zeros((transfer.aggregates.count, transfer.layout.copies, 2, ROWS), np.float32)
    coarse[:, 0, 0, column], coarse[:, 1:, 0, column] = 1, -1
    field[:], k = 0, column % VECTORS
    transfer.prolong_all(field, coarse, range(k, k + 1))
