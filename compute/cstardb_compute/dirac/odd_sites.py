"""D_oo, which couples only the spins and colours of one site: its inverse and its determinant."""

import math
from collections.abc import Iterator

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.coefficients import chunks, pack_site_matrices, unpack_site_matrices
from cstardb_compute.dirac.kernels import SITE_MATRIX_REALS
from cstardb_compute.dirac.layout import ODD
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.dirac.table_kernels import invert_site_matrices
from cstardb_compute.errors import ComputeError


def minus_inverse_on_odd_sites(dirac: Dirac, mass: float) -> RealArray:
    """−D_oo⁻¹, packed like the clover term."""
    out = dirac.layout.zeros(dirac.layout.blocks, SITE_MATRIX_REALS, dirac.layout.simd.width)
    for chunk, inverse, _ in _factorised(dirac, mass):
        out[chunk] = inverse
    return out.reshape(-1)


def ln_det_on_odd_sites(dirac: Dirac, mass: float) -> float:
    """ln|det D_oo| on the doubled lattice, whose halves contribute equally."""
    own = math.fsum(np.log(np.abs(factors)).sum() for *_, factors in _factorised(dirac, mass))
    return dirac.layout.copies * dirac.space.team.sum(own)


def ln_det_ratio_on_odd_sites(dirac: Dirac, mass: float, new_mass: float) -> float:
    """ln|det D_oo(new_mass) / det D_oo(mass)| on the doubled lattice, without the difference of large sums."""
    pairs = zip(_factorised(dirac, new_mass), _factorised(dirac, mass), strict=True)
    own = math.fsum(np.log(np.abs(new[-1] / old[-1])).sum() for new, old in pairs)
    return dirac.layout.copies * dirac.space.team.sum(own)


def _factorised(dirac: Dirac, mass: float) -> Iterator[tuple[slice, RealArray, RealArray]]:
    """For some blocks at a time: −D_oo⁻¹, and the determinants as [block][chirality][lane].

    These are 1 where quarks vanish.
    """
    width = dirac.layout.simd.width
    invert = invert_site_matrices.compiled(dirac.layout.simd)
    for chunk in chunks(dirac.layout.blocks):
        clover = dirac.clover[ODD].reshape(-1, SITE_MATRIX_REALS, width)[chunk]
        inverse, pivots = np.empty_like(clover), np.empty((len(clover), 2, 6, width), clover.dtype)
        invert(inverse.reshape(-1), pivots.reshape(-1), clover.reshape(-1), 4.0 + mass, 2 * len(clover))
        # On very rough fields some matrices are not positive. LAPACK chooses its pivots.
        block, lane = np.nonzero(~(pivots > 0).all(axis=(1, 2)))
        if len(block):
            matrices = unpack_site_matrices(clover[block, :, lane, None]) + (4 + mass) * np.eye(6)
            try:
                inverse[block, :, lane] = pack_site_matrices(-np.linalg.inv(matrices))[..., 0]
            except np.linalg.LinAlgError:
                raise ComputeError(f"D_oo is singular at mass {mass:.6g}") from None
            pivots[block, :, :, lane] = np.linalg.eigvalsh(matrices[:, 0])
        has_quarks = dirac.layout.part.has_quarks(dirac.layout.sites[ODD, chunk, None])
        yield chunk, inverse, np.where(has_quarks, pivots.prod(axis=2), 1)
