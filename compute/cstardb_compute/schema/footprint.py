"""The bytes that one rank needs for each kind of field."""

import math
from dataclasses import dataclass

from cstardb_compute.schema.physics import Groups, Lattice


@dataclass(frozen=True)
class Footprint:
    lattice: Lattice
    groups: Groups
    split: tuple[int, int, int, int]

    program = 220 * 2**20
    """Python, its libraries, MPI and the compiler."""

    def sites(self, halo: int = 0) -> int:
        return math.prod(
            extent // n + 2 * halo * (n > 1) for extent, n in zip(self.lattice.size, self.split, strict=True)
        )

    @property
    def gauge_field(self) -> int:
        return self.sites() * (576 * self.groups.su3 + 32 * self.groups.u1)

    @property
    def gauge_halo(self) -> int:
        """A split lattice takes paths on a copy of its links, with a margin that two buffers fill."""
        margin = self.sites(halo=1) - self.sites()
        return (self.sites() + 3 * margin) * (576 * self.groups.su3 + 64 * self.groups.u1) if margin else 0

    @property
    def spinor(self) -> int:
        return self.sites() * 192 * self.lattice.copies

    @property
    def dirac(self) -> int:
        """Links in eight directions, the clover term, the tables, and faces to send and to receive."""
        faces = sum(2 * self.sites() * n // extent for extent, n in self._cuts())
        return self.sites() * (1152 + 576 + 130) + faces * 192 * self.lattice.copies

    @property
    def mixed_dirac(self) -> float:
        """With its copy in single precision."""
        return 1.5 * self.dirac

    @property
    def even_odd(self) -> int:
        """The inverse clover term and half a field."""
        return self.sites() * 288 + self.spinor // 2

    def _cuts(self) -> list[tuple[int, int]]:
        return [(extent, n) for extent, n in zip(self.lattice.size, self.split, strict=True) if n > 1]
