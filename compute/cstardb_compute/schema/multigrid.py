"""The sizes of the multigrid solver, which the launch needs for its estimate of the memory."""

import math
from functools import cache
from itertools import product
from typing import Literal

from cstardb_compute.schema.physics import Lattice

SolverChoice = Literal["auto", "cg", "multigrid"]

VECTORS = 24
"""Of the coarse space, for each aggregate and chirality."""

_BEST_EXTENT = 4
_LEAST_SITES = 2 * 8**4
_LEAST_AGGREGATE = 64


@cache
def aggregate_shape(lattice: Lattice, split: tuple[int, int, int, int]) -> tuple[int, ...]:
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


def is_considered(choice: SolverChoice, lattice: Lattice, split: tuple[int, int, int, int]) -> bool:
    """Whether a job may use multigrid. On tiny lattices or aggregates, CG is faster at any mass."""
    if choice != "auto":
        return choice == "multigrid"
    is_large = lattice.copies * lattice.volume >= _LEAST_SITES
    return is_large and math.prod(aggregate_shape(lattice, split)) >= _LEAST_AGGREGATE
