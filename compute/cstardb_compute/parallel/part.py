"""The box of sites that one rank holds.

Arrays have a row for each site of the box, in the order of the lattice. Extents and origin are even,
so a site has the same parity in both.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.arrays import IndexArray
from cstardb_compute.parallel.team import ALONE, Team
from cstardb_compute.schema.physics import Lattice


class Part:
    def __init__(self, lattice: Lattice, team: Team = ALONE) -> None:
        self.lattice, self.team = lattice, team
        n0, n1, n2, n3 = (extent // n for extent, n in zip(lattice.size, team.split, strict=True))
        self.size = (n0, n1, n2, n3)
        self.volume = math.prod(self.size)
        self.box = tuple(slice(i * n, (i + 1) * n) for i, n in zip(team.position, self.size, strict=True))
        """The coordinates of the part in the lattice."""
        self.times = range(self.box[0].start, self.box[0].stop)

    def global_sites(self) -> IndexArray:
        """The number in the lattice of each site, ascending."""
        return np.ravel_multi_index(np.ogrid[self.box], self.lattice.size).astype(np.int32).reshape(-1)

    def times_of(self, sites: IndexArray) -> IndexArray:
        """x0 in the lattice, for sites of the part."""
        return self.times.start + sites // (self.volume // self.size[0])

    def has_quarks(self, sites: IndexArray) -> NDArray[np.bool_]:
        times, quark_times = self.times_of(sites), self.lattice.quark_times
        return (quark_times.start <= times) & (times < quark_times.stop)

    def ends_in_mirror(self, step: int) -> bool:
        """Whether leaving the part by this step passes a C* boundary."""
        mu, is_backward = divmod(step, 2)
        edge = 0 if is_backward else self.team.split[mu] - 1
        return 1 <= mu <= self.lattice.cstar and self.team.position[mu] == edge

    def over_all_times(self, by_time: NDArray[Any]) -> NDArray[Any]:
        """From sums over this part's time slices, along the last axis, to those over the lattice's."""
        placed = np.zeros((*by_time.shape[:-1], self.lattice.size[0]), by_time.dtype)
        placed[..., self.box[0]] = by_time
        return self.team.array_sum(placed)

    def over_all_space(self, slices: NDArray[Any]) -> NDArray[Any]:
        """From some time slices of this part, (x0, x1, x2, x3, …), to the same ones of the lattice."""
        whole = np.empty((len(slices), *self.lattice.size[1:], *slices.shape[4:]), slices.dtype)
        for box, piece in self.team.from_all((self.box, slices)):
            if box[0] == self.box[0]:
                whole[:, *box[1:]] = piece
        return whole
