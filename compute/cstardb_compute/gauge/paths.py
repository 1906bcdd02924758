"""Products of links along paths: plaquettes, rectangles, clover leaves and single hops are all this."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from cstardb_compute.arrays import ComplexArray, IndexArray, as_reals
from cstardb_compute.gauge.geometry import backward, forward, neighbours, reverse
from cstardb_compute.gauge.link_kernels import sum_over_paths
from cstardb_compute.schema.physics import Lattice
from cstardb_compute.simd.host import widest

Path = tuple[int, ...]

# Paired so that Σ E_k·B_k is the topological charge density.
ELECTRIC, MAGNETIC = ((0, 1), (0, 2), (0, 3)), ((2, 3), (3, 1), (1, 2))
PLANES = ELECTRIC + MAGNETIC


class PathSum:
    """Σ weight · (product of links along a path), for paths that start at the same site."""

    def __init__(self, terms: Iterable[tuple[float, Path]]) -> None:
        weights, paths = zip(*terms, strict=True)
        self._weights = np.array(weights, np.float64)
        self._steps = np.array([step for path in paths for step in path], np.int32)
        self._starts = np.array([0, *accumulate(map(len, paths))], np.int32)

    def __call__(
        self, lattice: Lattice, links: ComplexArray, sites: IndexArray | None = None
    ) -> ComplexArray:
        """One matrix for each of `sites`, or for every site. `links` has the shape (site, μ, n, n)."""
        if sites is None:
            sites = np.arange(lattice.volume, dtype=np.int32)
        simd, (volume, directions, _, colours) = widest(), links.shape
        if len(sites) % simd.width or volume != lattice.volume or self._steps.max() >= 2 * directions:
            raise ValueError("the sites must fill whole vectors, and the links the whole lattice")
        out = np.empty((len(sites), colours, colours), np.complex128)
        table = neighbours(lattice, directions).reshape(-1)
        paths = (self._steps, self._starts, self._weights, len(self._weights))
        sum_over_paths.compiled(simd, colours=colours)(
            as_reals(out), as_reals(links), table, directions, sites, len(sites), *paths
        )
        return out


def plaquette(first: int, second: int) -> Path:
    return first, second, reverse(first), reverse(second)


def rectangle(long: int, short: int) -> Path:
    return long, long, short, reverse(long), reverse(long), reverse(short)


def plaquettes_in(planes: Iterable[tuple[int, int]]) -> PathSum:
    return PathSum((1.0, plaquette(forward(mu), forward(nu))) for mu, nu in planes)


def leaves(mu: int, nu: int) -> list[Path]:
    """The four plaquettes around a site, all with the same orientation."""
    turns = (forward(mu), forward(nu), backward(mu), backward(nu), forward(mu))
    return [plaquette(turns[i], turns[i + 1]) for i in range(4)]


def clover_leaves(mu: int, nu: int) -> PathSum:
    """Q_μν(x)."""
    return PathSum((1.0, leaf) for leaf in leaves(mu, nu))


def through_links(loops: Sequence[tuple[float, Path]]) -> list[PathSum]:
    """For each μ, every way to run through one of the loops, in either sense, that begins along μ.

    With this sum L, Σ Re tr(loop) changes by Re tr(X·L) under U → (1 + X)·U.
    """
    return [
        PathSum(
            (weight, path[start:] + path[:start])
            for weight, loop in loops
            for path in (loop, tuple(map(reverse, loop[::-1])))
            for start in range(len(path))
            if path[start] == forward(mu)
        )
        for mu in range(4)
    ]


def summed_real_trace(matrices: ComplexArray) -> float:
    """Pairwise summation keeps this exact to rounding, as the plaquette in a file header must be."""
    return float(np.einsum("...ii->...", matrices.real).sum())
