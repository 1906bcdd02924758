"""How a lattice is divided among ranks and multigrid aggregates, and the memory that each rank then needs."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Literal

from cstardb_compute.errors import ComputeError
from cstardb_compute.schema.physics import Groups, Lattice

SolverChoice = Literal["auto", "cg", "multigrid"]
Split = tuple[int, int, int, int]
"""The ranks that share one lattice, along T, L1, L2 and L3."""

VECTORS = 24
"""Of the coarse space, for each aggregate and chirality."""

_DIRECTIONS = ("T", "L1", "L2", "L3")
_BEST_EXTENT = 4
_LEAST_SITES = 2 * 8**4
_LEAST_AGGREGATE = 64


@cache
def aggregate_shape(lattice: Lattice, split: Split) -> tuple[int, ...]:
    """The box of sites that becomes one coarse site: as near to 4⁴ as the lattice allows.

    It divides each rank's part. The lattice holds an even number of them in each direction, so that
    the coarse sites are even and odd too.
    """
    possible = (
        [n for n in range(1, extent) if extent % (ranks * n) == 0 and extent % (2 * n) == 0]
        for extent, ranks in zip(lattice.size, split, strict=True)
    )

    def distance(shape: tuple[int, ...]) -> float:
        logarithms = [math.log(n / _BEST_EXTENT) for n in shape]
        return round(sum(logarithms) ** 2 / 2 + sum(x**2 for x in logarithms), 9)

    return min(product(*possible), key=distance)


def is_considered(choice: SolverChoice, lattice: Lattice, split: Split) -> bool:
    """Whether a job may use multigrid. On tiny lattices or aggregates, CG is faster at any mass."""
    if choice != "auto":
        return choice == "multigrid"
    is_large = lattice.copies * lattice.volume >= _LEAST_SITES
    return is_large and math.prod(aggregate_shape(lattice, split)) >= _LEAST_AGGREGATE


@dataclass(frozen=True)
class Footprint:
    lattice: Lattice
    groups: Groups
    split: Split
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


def check_split(lattice: Lattice, split: Split) -> None:
    """Each part needs even extents, so that its even and odd sites are those of the lattice."""
    possible = [[n for n in range(1, extent + 1) if extent % (2 * n) == 0] for extent in lattice.size]
    if len(split) == 4 and all(n in choices for n, choices in zip(split, possible, strict=True)):
        return
    allowed = "; ".join(f"{name} by {_either(ns)}" for name, ns in zip(_DIRECTIONS, possible, strict=True))
    raise ComputeError(
        f"the lattice {'×'.join(map(str, lattice.size))} cannot be split {','.join(map(str, split))}: "
        f"each part needs even extents, so divide {allowed}"
    )


def _either(numbers: list[int]) -> str:
    *first, last = map(str, numbers)
    return f"{', '.join(first)} or {last}" if first else last
