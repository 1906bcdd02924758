"""Where each site of a quark field lies in memory.

A field is a flat array [parity][block][copy][spin][colour][re, im][lane]. The lattice is cut in half
in some directions, and the lanes of a block hold the same site of each part. The copies are the quark
and, under C*, the antiquark at that site. Even sites come first, so a half field is a plain slice.
"""

import numpy as np

from cstardb_compute.arrays import ComplexArray, IndexArray, RealArray, aligned_zeros
from cstardb_compute.gauge.geometry import STEPS, is_odd, neighbours
from cstardb_compute.schema.physics import Lattice
from cstardb_compute.simd.host import Precision, Simd, widest

SPINOR_REALS = 24
EVEN, ODD = 0, 1


class Layout:
    def __init__(self, lattice: Lattice, precision: Precision = "float64") -> None:
        self.lattice = lattice
        self.copies = lattice.copies
        # The parts must have even extents, or the lanes of a block would differ in parity.
        halvable = sorted(
            (mu for mu in range(4) if lattice.size[mu] % 4 == 0), key=lambda mu: -lattice.size[mu]
        )
        self.halved = halvable[: widest(precision).width.bit_length() - 1]
        """The direction that each bit of the lane number stands for."""
        self.simd = Simd(precision, 1 << len(self.halved))
        self.blocks = lattice.volume // (2 * self.simd.width)
        """Blocks of one parity."""
        self.half_size = self.blocks * self.copies * SPINOR_REALS * self.simd.width
        self.sites = self._site_table()
        """The physical site at [parity][block][lane]."""
        self.stencil = self._stencil()

    def zeros(self, *shape: int) -> RealArray:
        return aligned_zeros(shape, self.simd.precision)

    def halves(self, field: RealArray) -> tuple[RealArray, RealArray]:
        return field[: self.half_size], field[self.half_size :]

    def by_site(self, field: RealArray) -> RealArray:
        """A view of a whole or half field as [block][lane][copy][12][re, im]."""
        return np.moveaxis(field.reshape(-1, self.copies, 12, 2, self.simd.width), -1, 1)

    def pack(self, spinors: ComplexArray) -> RealArray:
        """From the doubled lattice, [T][N1][L2][L3][spin][colour]."""
        by_copy = spinors.reshape(self.lattice.size[0], self.copies, -1, 12).swapaxes(1, 2)
        ordered = by_copy.reshape(-1, self.copies, 12)[self.sites.reshape(-1, self.simd.width)]
        field = self.zeros(2 * self.half_size)
        self.by_site(field)[...] = np.stack([ordered.real, ordered.imag], axis=-1)
        return field

    def unpack(self, field: RealArray) -> ComplexArray:
        time, _, *rest = self.lattice.size
        parts = self.by_site(field)
        spinors = np.empty((self.lattice.volume, self.copies, 12), np.complex128)
        spinors[self.sites.reshape(-1, self.simd.width)] = parts[..., 0] + 1j * parts[..., 1]
        return spinors.reshape(time, -1, self.copies, 12).swapaxes(1, 2).reshape(time, -1, *rest, 4, 3)

    def _site_table(self) -> IndexArray:
        size = self.lattice.size
        sites = np.arange(self.lattice.volume, dtype=np.int32).reshape(size)
        part = tuple(n // 2 if mu in self.halved else n for mu, n in enumerate(size))
        lanes = []
        for lane in range(self.simd.width):
            upper = [mu for bit, mu in enumerate(self.halved) if lane >> bit & 1]
            lanes.append(
                sites[tuple(slice(n, None) if mu in upper else slice(n) for mu, n in enumerate(part))]
            )
        by_lane, odd = np.stack(lanes, axis=-1), is_odd(part)
        return np.stack([by_lane[~odd], by_lane[odd]])

    def _stencil(self) -> IndexArray:
        """[parity][block][copy][step] → (inner, outer, shuffle): where a hop finds its spinor.

        `inner` and `outer` count spinors in the half field of the other parity. With shuffle 0 all lanes
        read `outer`. Otherwise the hop leaves the parts: half the lanes go on in the next part (`inner`)
        and half leave the lattice (`outer`), and the shuffle is 1 + 2·(lane bit) + (1 if backwards).
        A C* boundary points `outer` at the other copy; a halo would point it past the end of the field.
        """
        block_of, lane_of = np.empty((2, self.lattice.volume), np.int32)
        block_of[self.sites] = np.arange(self.blocks)[:, None]
        lane_of[self.sites] = np.arange(self.simd.width)
        stencil = np.zeros((2, self.blocks, self.copies, STEPS, 3), np.int32)
        for step in range(STEPS):
            mu, is_backward = divmod(step, 2)
            reached = neighbours(self.lattice)[self.sites, step]
            first_lane, mirrored = reached[..., 0] // 2, (reached & 1).max(axis=-1)
            for copy in range(self.copies):
                entry = stencil[:, :, copy, step]
                entry[..., 0] = block_of[first_lane] * self.copies + copy
                entry[..., 1] = entry[..., 0] ^ mirrored
                if mu in self.halved:
                    entry[..., 2] = (lane_of[first_lane] != 0) * (1 + 2 * self.halved.index(mu) + is_backward)
        return stencil
