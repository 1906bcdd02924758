"""Sites and their neighbours on the physical lattice.

Sites are numbered x3 + L3·(x2 + L2·(x1 + L1·x0)). A step is 2μ forwards and 2μ + 1 backwards.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.arrays import IndexArray
from cstardb_compute.schema.physics import Lattice

STEPS = 8


def forward(mu: int) -> int:
    return 2 * mu


def backward(mu: int) -> int:
    return 2 * mu + 1


def reverse(step: int) -> int:
    return step ^ 1


@lru_cache(maxsize=4)
def neighbours(lattice: Lattice, directions: int = 4) -> IndexArray:
    """For each site and step: twice the site reached, plus 1 if the step passes a C* boundary.

    Directions after the fourth lead back to the site. Their links are matrices to insert into a path.
    """
    sites = np.arange(lattice.volume, dtype=np.int32).reshape(lattice.size)
    table = np.repeat(2 * sites[..., None], 2 * directions, axis=-1)
    for mu in range(4):
        for step, shift, edge in ((forward(mu), -1, -1), (backward(mu), 1, 0)):
            table[..., step] = 2 * np.roll(sites, shift, axis=mu)
            if 1 <= mu <= lattice.cstar:
                np.moveaxis(table[..., step], mu, 0)[edge] += 1
    return table.reshape(-1, 2 * directions)


def is_odd(size: tuple[int, ...]) -> NDArray[np.bool_]:
    odd: NDArray[np.bool_] = np.asarray(sum(np.indices(size, sparse=True))) % 2 == 1
    return odd
