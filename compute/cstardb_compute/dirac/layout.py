"""Where each site of a quark field lies in memory.

A field is a flat array [parity][block][copy][spin][colour][re, im][lane]. A rank's part of the lattice is
cut in half in some directions, and the lanes of a block hold the same site of each tile. The copies are the
quark and, under C*, the antiquark at that site. Even sites come first, so a half field is a plain slice.
"""

import numpy as np

from cstardb_compute.arrays import ComplexArray, IndexArray, RealArray, aligned_zeros
from cstardb_compute.dirac.stencil import Stencil
from cstardb_compute.gauge.geometry import is_odd
from cstardb_compute.parallel.part import Part
from cstardb_compute.simd.host import Precision, Simd, for_hopping

SPINOR_REALS = 24
HALF_SPINOR_REALS = 12
EVEN, ODD = 0, 1


class Layout:
    def __init__(self, part: Part, precision: Precision = "float64") -> None:
        self.part, self.lattice, self.copies = part, part.lattice, part.lattice.copies
        # The tiles must have even extents, or the lanes of a block would differ in parity.
        # Split directions come last: across their faces, half the lanes would travel for nothing.
        halvable = sorted(
            (mu for mu in range(4) if part.size[mu] % 4 == 0),
            key=lambda mu: (mu in part.team.directions, -part.size[mu]),
        )
        lanes = for_hopping(precision, self.copies * part.volume).width
        self.halved = halvable[: lanes.bit_length() - 1]
        """The direction that each bit of the lane number stands for."""
        self.simd = Simd(precision, 1 << len(self.halved))
        self.blocks = part.volume // (2 * self.simd.width)
        """Blocks of one parity."""
        self.half_size = self.blocks * self.copies * SPINOR_REALS * self.simd.width
        self.tile = tuple(n // 2 if mu in self.halved else n for mu, n in enumerate(part.size))
        block_at = _block_numbers(self.tile, slowest=part.team.directions)
        self.sites = self._site_table(block_at)
        """The site of the part at [parity][block][lane]."""
        self.stencil = Stencil(part, block_at, self.halved)

    def zeros(self, *shape: int) -> RealArray:
        return aligned_zeros(shape, self.simd.precision)

    def halves(self, field: RealArray) -> tuple[RealArray, RealArray]:
        return field[: self.half_size], field[self.half_size :]

    def by_site(self, field: RealArray) -> RealArray:
        """A view of a whole or half field as [block][lane][copy][12][re, im]."""
        return np.moveaxis(field.reshape(-1, self.copies, 12, 2, self.simd.width), -1, 1)

    def pack(self, spinors: ComplexArray) -> RealArray:
        """From the doubled part, [T][N1][L2][L3][spin][colour]."""
        by_copy = spinors.reshape(self.part.size[0], self.copies, -1, 12).swapaxes(1, 2)
        ordered = by_copy.reshape(-1, self.copies, 12)[self.sites.reshape(-1, self.simd.width)]
        field = self.zeros(2 * self.half_size)
        self.by_site(field)[...] = np.stack([ordered.real, ordered.imag], axis=-1)
        return field

    def unpack(self, field: RealArray) -> ComplexArray:
        time, _, *rest = self.part.size
        parts = self.by_site(field)
        spinors = np.empty((self.part.volume, self.copies, 12), np.complex128)
        spinors[self.sites.reshape(-1, self.simd.width)] = parts[..., 0] + 1j * parts[..., 1]
        return spinors.reshape(time, -1, self.copies, 12).swapaxes(1, 2).reshape(time, -1, *rest, 4, 3)

    def _site_table(self, block_at: IndexArray) -> IndexArray:
        sites = np.arange(self.part.volume, dtype=np.int32).reshape(self.part.size)
        table = np.empty((2, self.blocks, self.simd.width), np.int32)
        parity_at = is_odd(block_at.shape).astype(np.intp)
        for lane in range(self.simd.width):
            upper = [mu for bit, mu in enumerate(self.halved) if lane >> bit & 1]
            tile = tuple(slice(n, None) if mu in upper else slice(n) for mu, n in enumerate(block_at.shape))
            table[parity_at, block_at, lane] = sites[tile]
        return table


def _block_numbers(tile: tuple[int, ...], slowest: tuple[int, ...]) -> IndexArray:
    """Count the sites of each parity. With the split directions slowest, the faces lie together in memory."""
    order = [*slowest, *(mu for mu in range(4) if mu not in slowest)]
    numbers = np.arange(np.prod(tile), dtype=np.int32).reshape([tile[mu] for mu in order]) // 2
    return numbers.transpose(np.argsort(order))
