"""Where each hop finds its spinor, and which spinors the neighbouring ranks need.

The blocks of a field form a small lattice, of which each lane holds one tile of the rank's part.
"""

import numpy as np

from cstardb_compute.arrays import IndexArray
from cstardb_compute.gauge.geometry import STEPS, is_odd
from cstardb_compute.parallel.part import Part

INNER, OUTER, SHUFFLE, UNUSUAL, UNUSUAL_COUNT = range(0, 5 * STEPS, STEPS)
HOP_ENTRIES = UNUSUAL_COUNT + 1


class Stencil:
    """All tables but `face_starts` have the parity as their first index."""

    def __init__(self, part: Part, block_at: IndexArray, halved: list[int]) -> None:
        """`block_at` gives, for each site of a tile, its block within the half field."""
        copies, blocks, odd = part.lattice.copies, block_at.size // 2, is_odd(block_at.shape)
        parity_at, copy = odd.astype(np.intp), np.arange(copies)
        hops = np.zeros((2, blocks, copies, STEPS, 3), np.int32)
        sent: list[list[IndexArray]] = [[np.zeros(0, np.int32)], [np.zeros(0, np.int32)]]
        starts = [0]
        for step in range(STEPS):
            mu, is_backward = divmod(step, 2)
            edge = (slice(None),) * mu + (0 if is_backward else -1,)
            entries = np.zeros((*block_at.shape, copies, 3), np.int32)
            reached = np.roll(block_at, 1 if is_backward else -1, axis=mu)
            entries[..., 0] = entries[..., 1] = reached[..., None] * copies + copy
            at_edge, mirrored = entries[edge], int(part.ends_in_mirror(step))
            at_edge[..., 1] ^= mirrored
            if mu in halved:
                at_edge[..., 2] = 1 + 2 * halved.index(mu) + is_backward
            count = 0
            if mu in part.team.directions:
                count = copies * blocks // block_at.shape[mu]
                # Both ranks go through a face in the order of its sites.
                for parity in (0, 1):
                    face = odd[edge] == parity
                    sent[parity].append((block_at[edge][face][:, None] * copies + copy).reshape(-1))
                    at_edge[face, :, 1] = ~(starts[-1] + (np.arange(count) ^ mirrored)).reshape(-1, copies)
            starts.append(starts[-1] + count)
            hops[parity_at, block_at, :, step] = entries

        inner, outer, shuffle = np.moveaxis(hops, -1, 0)
        is_plain = (outer >= 0) & (shuffle == 0)
        unusual = np.argsort(is_plain, axis=-1, kind="stable").astype(np.int32)
        number = (~is_plain).sum(axis=-1, keepdims=True, dtype=np.int32)
        self.hops = np.concatenate([inner, outer, shuffle, unusual, number], axis=-1).reshape(2, -1)
        """[block][copy] → inner[step], outer[step], shuffle[step], and the unusual steps with their number.

        `inner` and `outer` count spinors in the half field of the other parity. With shuffle 0 all lanes
        read `outer`. Otherwise the hop leaves the tiles: half the lanes go on in the next tile (`inner`)
        and half leave the part (`outer`), and the shuffle is 1 + 2·(lane bit) + (1 if backwards).
        A C* boundary points `outer` at the other copy. Place n of the halo is written as −1 − n.
        Steps are unusual if they shuffle or read the halo.
        """
        self.sent = np.array([np.concatenate(faces) for faces in sent], np.int32)
        """The spinors to send, face by face."""
        self.face_starts = np.array(starts, np.int32)
        """Where the face of each step begins, both in `sent` and in the halo."""
        self.halo_spinors = starts[-1]
        lowest = outer.min(axis=(2, 3))
        self.surface = [np.flatnonzero(row < 0).astype(np.int32) for row in lowest]
        self.interior = [np.flatnonzero(row >= 0).astype(np.int32) for row in lowest]
        """The blocks that need no halo."""
