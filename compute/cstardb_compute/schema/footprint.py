"""The bytes that one rank needs for each kind of field."""

import math
from dataclasses import dataclass

from cstardb_compute.schema.multigrid import VECTORS, SolverChoice, aggregate_shape, is_considered
from cstardb_compute.schema.physics import Groups, Lattice


@dataclass(frozen=True)
class Footprint:
    lattice: Lattice
    groups: Groups
    split: tuple[int, int, int, int]
    solver: SolverChoice

    program = 260 * 2**20
    """Python, its libraries, MPI and the compiler, which takes 60 MiB more in the job that compiles the kernels."""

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

    @property
    def coarse_space(self) -> float:
        """What a multigrid set-up leaves: the basis on the even sites, the coarse matrices, and a random field."""
        return self._if_multigrid(self._basis / 2 + 10 * self._coarse_matrix + self.spinor / 4)

    @property
    def cycle(self) -> float:
        """For each mass and twist in use: two small fields, the inverse matrices, and the coarse Krylov space."""
        return self._if_multigrid(self.spinor / 2 + 4.2 * self.lattice.copies * self._coarse_matrix)

    @property
    def multigrid(self) -> float:
        """Beyond those: the peak of a solve, or that of a set-up, with its test vectors and its whole basis."""
        solve, set_up = 6.5 * self.spinor, 1.5 * self._basis + 1.5 * self.spinor
        return self._if_multigrid(max(solve, set_up) + 8 * self._coarse_matrix)

    @property
    def _basis(self) -> int:
        return self.sites() * VECTORS * 48

    @property
    def _coarse_matrix(self) -> int:
        return self.sites() // math.prod(aggregate_shape(self.lattice, self.split)) * 4 * (2 * VECTORS) ** 2

    def _if_multigrid(self, size: float) -> float:
        return size if is_considered(self.solver, self.lattice, self.split) else 0

    def _cuts(self) -> list[tuple[int, int]]:
        return [(extent, n) for extent, n in zip(self.lattice.size, self.split, strict=True) if n > 1]
