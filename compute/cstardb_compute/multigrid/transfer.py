"""Between quark fields and the coarse space: the prolongation P and the restriction P†.

The coarse space holds the test vectors, cut into aggregates and chiralities and orthonormalised there.
So P†P = 1, and P commutes with γ5. A coarse field is [site][copy][re, im][chirality][vector].

Under C* the basis of the antiquark is J times that of the quark, and is not stored. The second copy of a
coarse field holds P†·Jψ. It is antilinear in ψ, but obeys the same equations as the first.
"""

from collections.abc import Iterable

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.layout import EVEN, ODD
from cstardb_compute.dirac.space import require_size
from cstardb_compute.multigrid.aggregates import Aggregates, Region
from cstardb_compute.multigrid.transfer_kernels import ROWS, add_combinations, add_overlaps
from cstardb_compute.schema.footprint import VECTORS
from cstardb_compute.simd.packed import UNIT, pack

_ALL = range(VECTORS)
# Of its squared norm. Where a test vector keeps less after the projection, the basis vector is zero.
_LEAST_NEW_PART = 1e-7
# If it keeps less than this, rounding has left it too little orthogonal, and it is projected again.
_SAFE_NEW_PART = 0.01


class Transfer:
    def __init__(self, aggregates: Aggregates, fields: Iterable[RealArray]) -> None:
        """The basis comes from the quark's copy of VECTORS fields, which are overwritten."""
        self.aggregates, self.layout = aggregates, aggregates.layout
        shape = (self.layout.blocks, 2, VECTORS, 6, self.layout.simd.width)
        self._basis = {parity: self.layout.zeros(*shape) for parity in (EVEN, ODD)}
        self._overlaps, self._combinations = (
            x.compiled(self.layout.simd) for x in (add_overlaps, add_combinations)
        )
        self.is_zero = np.zeros((aggregates.count, 2, VECTORS), bool)
        """Where a field had nothing new to add to the basis."""
        for k, field in zip(_ALL, fields, strict=True):
            self._append(k, field)

    def restrict(
        self,
        half: RealArray,
        parity: int = EVEN,
        region: Region | None = None,
        vectors: range = _ALL,
        quark_only: bool = False,
    ) -> RealArray:
        """P†·half, for a field that is zero on the other parity and outside the region."""
        aggregates, sides = self.aggregates, 1 if quark_only else self.layout.copies
        region = region or aggregates.whole
        sums = self.layout.zeros(aggregates.pieces, sides * 2 * ROWS, self.layout.simd.width)
        self._overlaps(sums.reshape(-1), *self._arguments(half, parity, region, vectors, sides))
        by_piece = sums.swapaxes(1, 2).reshape(-1, sides, 2, ROWS)
        coarse: RealArray = by_piece[region.members].sum(axis=1) * UNIT
        return coarse

    def restrict_all(self, field: RealArray, vectors: range = _ALL, quark_only: bool = False) -> RealArray:
        """P†·field."""
        even, odd = self.layout.halves(field)
        return self.restrict(even, EVEN, None, vectors, quark_only) + self.restrict(
            odd, ODD, None, vectors, quark_only
        )

    def prolong(self, half: RealArray, coarse: RealArray, parity: int = EVEN, vectors: range = _ALL) -> None:
        """half += P·coarse. If `coarse` has one copy, only the quark's changes."""
        by_lane = (coarse.reshape(self.aggregates.count, -1) * UNIT)[self.aggregates.site_of].swapaxes(1, 2)
        arguments = self._arguments(half, parity, self.aggregates.whole, vectors, coarse.shape[1])
        self._combinations(np.ascontiguousarray(by_lane).reshape(-1), *arguments)

    def prolong_all(self, field: RealArray, coarse: RealArray, vectors: range = _ALL) -> None:
        for parity, half in enumerate(self.layout.halves(field)):
            self.prolong(half, coarse, parity, vectors)

    def release_odd_sites(self) -> None:
        """A solve on the even sites needs only those."""
        del self._basis[ODD]

    def _append(self, k: int, field: RealArray) -> None:
        """Gram-Schmidt in every aggregate and chirality."""
        squared = original = self._squared_norms(field)
        previous = np.full_like(squared, np.inf)
        while np.any((squared < _SAFE_NEW_PART * previous) & (squared > _LEAST_NEW_PART * original)):
            self.prolong_all(field, -self.restrict_all(field, range(k), quark_only=True), range(k))
            squared, previous = self._squared_norms(field), squared
        self.is_zero[..., k] = is_zero = squared <= _LEAST_NEW_PART * original
        factors = np.where(is_zero, np.inf, squared) ** -0.5
        by_piece = factors.astype(np.float32)[self.aggregates.site_of].swapaxes(1, 2)
        for parity, quark in enumerate(self._quark(field)):
            scaled = quark * by_piece[self.aggregates.piece_of[parity]][:, :, None, None]
            self._basis[parity][:, :, k] = pack(scaled[..., 0, :], scaled[..., 1, :])

    def _quark(self, field: RealArray) -> RealArray:
        """[parity][block][chirality][6][re, im][lane]."""
        return field.reshape(2, -1, self.layout.copies, 2, 6, 2, self.layout.simd.width)[:, :, 0]

    def _squared_norms(self, field: RealArray) -> RealArray:
        """[site][chirality], of the quark's copy."""
        quark, aggregates = self._quark(field), self.aggregates
        sites = aggregates.site_of[aggregates.piece_of].reshape(-1)
        squares = np.einsum("pbcirl,pbcirl->cpbl", quark, quark)
        return np.stack([np.bincount(sites, row.reshape(-1)) for row in squares], axis=1)

    def _arguments(
        self, half: RealArray, parity: int, region: Region, vectors: range, sides: int
    ) -> tuple[object, ...]:
        require_size(self.layout.half_size, half)
        tables = self._basis[parity].reshape(-1), region.blocks[parity], region.starts[parity]
        return half, *tables, self.aggregates.pieces, vectors.start, vectors.stop, sides, self.layout.copies
