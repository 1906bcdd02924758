"""The coarse lattice of one rank, and where the sites of each aggregate lie in a quark field.

Coarse sites are numbered with the even ones first. A *piece* is what an aggregate has within one tile of the
layout. So the lanes of a block hold the same site of different pieces, and kernels need not mix them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.arrays import IndexArray
from cstardb_compute.dirac.layout import Layout
from cstardb_compute.gauge.geometry import STEPS, is_odd
from cstardb_compute.schema.footprint import aggregate_shape


class Region(NamedTuple):
    """The same sites of every aggregate."""

    blocks: list[IndexArray]
    """For each parity, piece by piece."""
    starts: list[IndexArray]
    """Where each piece begins in `blocks`."""
    members: IndexArray
    """For each coarse site, its pieces in the region, as piece·lanes + lane."""


class Aggregates:
    def __init__(self, layout: Layout) -> None:
        part = layout.part
        self.layout, self.shape = layout, aggregate_shape(part.lattice, part.team.split)
        grid = tuple(n // a for n, a in zip(part.size, self.shape, strict=True))
        odd = is_odd(grid) ^ bool(np.dot(part.team.position, grid) % 2)
        self.count, evens = math.prod(grid), int((~odd).sum())
        self.by_parity = (slice(0, evens), slice(evens, self.count))
        order = np.argsort(odd, axis=None, kind="stable")
        self.site_at = np.argsort(order).astype(np.int32).reshape(grid)

        self._piece_shape = tuple(map(math.gcd, layout.tile, self.shape))
        # The first lane holds the tile at the origin.
        self._in_tile = np.unravel_index(layout.sites[..., 0], part.size)
        pieces = tuple(n // p for n, p in zip(layout.tile, self._piece_shape, strict=True))
        places = [x // p for x, p in zip(self._in_tile, self._piece_shape, strict=True)]
        self.pieces, self.piece_of = math.prod(pieces), np.ravel_multi_index(places, pieces)
        """`piece_of` is [parity][block]."""
        _, one_block = np.unique(self.piece_of, return_index=True)
        sites = np.unravel_index(layout.sites.reshape(-1, layout.simd.width)[one_block], part.size)
        self._corners = [x // p * p for x, p in zip(sites, self._piece_shape, strict=True)]
        self.site_of = self.site_at[tuple(x // a for x, a in zip(sites, self.shape, strict=True))]
        """The coarse site of each [piece][lane]."""

        self.whole = self._region(np.ones(self.piece_of.shape, bool), np.ones(self.site_of.shape, bool))

    def faces(self) -> list[Region]:
        """For each step, the sites from which it leaves their aggregate."""
        regions = []
        for step in range(STEPS):
            mu, is_backward = divmod(step, 2)
            piece, extent = self._piece_shape[mu], self.shape[mu]
            has_block = self._in_tile[mu] % piece == (0 if is_backward else piece - 1)
            has_piece = self._corners[mu] % extent == (0 if is_backward else extent - piece)
            regions.append(self._region(has_block, has_piece))
        return regions

    def _region(self, has_block: NDArray[np.bool_], has_piece: NDArray[np.bool_]) -> Region:
        blocks, starts = [], []
        for chosen, piece_of in zip(map(np.flatnonzero, has_block), self.piece_of, strict=True):
            blocks.append(chosen[np.argsort(piece_of[chosen], kind="stable")].astype(np.int32))
            starts.append(np.searchsorted(piece_of[blocks[-1]], range(self.pieces + 1)).astype(np.int32))
        members = np.flatnonzero(has_piece)
        members = members[np.argsort(self.site_of.reshape(-1)[members], kind="stable")]
        return Region(blocks, starts, members.reshape(self.count, -1).astype(np.int32))
