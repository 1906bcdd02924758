"""The plaquettes of an exported field, summed one time slice at a time.

The header's treats space as periodic even under C*, and is 3 for a unit SU(3) field. The true one
respects the boundaries and is 1 for a unit field. This is plain numpy, so that checking a file
needs neither the time nor the memory of a compiler.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.arrays import ComplexArray
from cstardb_compute.formats.export_stream import Links
from cstardb_compute.gauge.geometry import is_odd
from cstardb_compute.schema.physics import Lattice

# So many sites at once stay in the cache.
_BLOCK = 1024
_TEMPORAL = ((0, 1), (0, 2), (0, 3))
_SPATIAL = tuple(combinations((1, 2, 3), 2))


class Plaquettes(NamedTuple):
    header: float
    true: float
    even: float
    """Like the true one, but those on an open boundary count in full. This is the `avePlaquette` of QCDml."""


class _Sums(NamedTuple):
    header: float
    true: float


def plaquettes(lattice: Lattice, slices: Iterable[Links]) -> Plaquettes:
    """`slices` are in the file's periodic form. Only three are held at a time."""
    time_extent, space = lattice.size[0], _Space(lattice)
    is_open, is_fixed = lattice.time_boundary == "open", lattice.time_boundary in ("SF", "open-SF")
    remaining = map(_sites_last, slices)
    first = earlier = next(remaining)
    per_slice, colours = 6 * lattice.volume // time_extent, first.shape[1]
    # The spatial plaquettes of the fixed links are all trivial.
    header, true = [is_fixed * colours * per_slice / 2], [is_fixed * colours * per_slice / 4]
    in_space, in_time = [], []
    for time, later in enumerate(chain(remaining, [_final_slice(lattice, first) if is_fixed else first])):
        has_time_links = not (is_open and time == time_extent - 1)
        spatial, temporal = (space.sums(earlier, later, time, planes) for planes in (_SPATIAL, _TEMPORAL))
        on_boundary = (time == 0 and (is_open or is_fixed)) or not has_time_links
        header += [spatial.header, temporal.header * has_time_links]
        true += [spatial.true / 2 if on_boundary else spatial.true, temporal.true * has_time_links]
        in_space.append(spatial.true)
        in_time.append(temporal.true * has_time_links)
        earlier = later
    return Plaquettes(
        math.fsum(header) / (per_slice * time_extent),
        math.fsum(true) / (per_slice * (time_extent - is_open) * colours),
        math.fsum(in_space + in_time) / (per_slice * (time_extent - is_open / 2) * colours),
    )


class _Space:
    """The sites of a time slice. Its links have the axes (μ, row, column, site)."""

    def __init__(self, lattice: Lattice) -> None:
        size = lattice.size[1:]
        sites, coordinates = np.arange(math.prod(size)).reshape(size), np.indices(size).reshape(3, -1)
        self._ahead = np.stack([sites, *(np.roll(sites, -1, axis) for axis in range(3))]).reshape(4, -1)
        self._is_odd = is_odd(size).reshape(-1)
        self._crosses = np.zeros(self._ahead.shape, bool)
        """Whether the step from a site in direction μ passes a C* boundary."""
        for k in range(1, lattice.cstar + 1):
            self._crosses[k] = coordinates[k - 1] == size[k - 1] - 1

    def sums(
        self, links: ComplexArray, later: ComplexArray, time: int, planes: Iterable[tuple[int, int]]
    ) -> _Sums:
        """Σ Re tr of the plaquettes that are based on `links`. The two differ only at the boundaries."""
        periodic, corrections = [], []
        for mu, nu in planes:
            # The loop runs up two sides from x to x + μ + ν, and down the other two.
            sides = links[mu], (links if mu else later)[nu], links[nu], links[mu]
            for block in _blocks(len(self._is_odd)):
                periodic.append(_real_trace(*self._around(sides, mu, nu, block)))
            boundary = np.flatnonzero(self._crosses[mu] | self._crosses[nu])
            for sites in (boundary[block] for block in _blocks(len(boundary))):
                stored = self._around(sides, mu, nu, sites)
                conjugated = self._conjugated(mu, nu, sites, time)
                true = (np.where(c, u.conj(), u) for c, u in zip(conjugated, stored, strict=True))
                corrections.append(_real_trace(*true) - _real_trace(*stored))
        return _Sums(math.fsum(periodic), math.fsum(periodic + corrections))

    def _around(
        self, sides: tuple[ComplexArray, ...], mu: int, nu: int, sites: slice | NDArray[np.intp]
    ) -> list[ComplexArray]:
        """U_μ(x), U_ν(x + μ), U_ν(x) and U_μ(x + ν)."""
        places = (sites, self._ahead[mu, sites], sites, self._ahead[nu, sites])
        return [
            side[..., at] if isinstance(at, slice) else side.take(at, axis=-1)
            for side, at in zip(sides, places, strict=True)
        ]

    def _conjugated(self, mu: int, nu: int, sites: NDArray[np.intp], time: int) -> list[NDArray[np.bool_]]:
        """A link is, if it lies beyond a boundary, or if it is stored mirrored: from an even site across one."""
        odd = self._is_odd[sites] ^ bool(time % 2)
        over_mu, over_nu = self._crosses[mu, sites], self._crosses[nu, sites]
        return [over_mu & ~odd, over_mu ^ (over_nu & odd), over_nu & ~odd, over_nu ^ (over_mu & odd)]


def _real_trace(a: ComplexArray, b: ComplexArray, c: ComplexArray, d: ComplexArray) -> float:
    """Σ Re tr(a·b·(c·d)†) over the sites."""
    left, right = (_product(*pair).view(np.float64).reshape(-1) for pair in ((a, b), (c, d)))
    left *= right
    return float(left.sum())


def _product(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    total: ComplexArray = np.multiply(a[:, 0, None], b[0], order="C")
    for k in range(1, len(b)):
        total += a[:, k, None] * b[k]
    return total


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))


def _sites_last(links: Links) -> ComplexArray:
    """U(1) links become 1×1 matrices."""
    by_site = (
        links.reshape(-1, 4, 3, 3) if np.iscomplexobj(links) else np.exp(1j * links).reshape(-1, 4, 1, 1)
    )
    moved = np.empty((*by_site.shape[1:], len(by_site)), np.complex128)
    for block in _blocks(len(by_site)):
        moved[..., block] = np.moveaxis(by_site[block], 0, -1)
    return moved


def _final_slice(lattice: Lattice, like: ComplexArray) -> ComplexArray:
    links, (first, second) = np.zeros_like(like), lattice.final_links.su3
    angles = (first, second, -first - second) if like.shape[1] == 3 else (lattice.final_links.u1,)
    for k, (colour, angle) in product((1, 2, 3), enumerate(angles)):
        links[k, colour, colour] = np.exp(1j * angle / lattice.size[k])
    return links
