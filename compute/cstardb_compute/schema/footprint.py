"""The bytes that one rank needs for each kind of field."""

import math
from dataclasses import dataclass

from cstardb_compute.schema.physics import Groups, Lattice


@dataclass(frozen=True)
class Footprint:
    lattice: Lattice
    groups: Groups
    split: tuple[int, int, int, int]

    program = 300 * 2**20
    """Python, its libraries, MPI and the compiler."""

    def sites(self, halo: int = 0) -> int:
        return math.prod(
            extent // n + 2 * halo * (n > 1) for extent, n in zip(self.lattice.size, self.split, strict=True)
        )

    @property
    def gauge_field(self) -> int:
        return self.sites() * (576 * self.groups.su3 + 32 * self.groups.u1)

    @property
    def spinor(self) -> int:
        return self.sites() * 192 * self.lattice.copies

    @property
    def dirac(self) -> int:
        """Links in eight directions, the clover term and the tables."""
        return self.sites() * (1152 + 576 + 100)
