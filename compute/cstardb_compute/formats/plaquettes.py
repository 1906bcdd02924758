"""What plaquettes tell of a field that passes one time slice at a time: their means, and its boundaries.

This is plain numpy, so that checking a file needs neither the time nor the memory of a compiler.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.errors import WrongBoundaries
from cstardb_compute.formats.links import Links, Section
from cstardb_compute.gauge.geometry import is_odd
from cstardb_compute.schema.physics import Lattice

# So many sites at once stay in the cache.
_BLOCK = 1024
_TEMPORAL = ((0, 1), (0, 2), (0, 3))
_SPATIAL = tuple(combinations((1, 2, 3), 2))

# A patch of this edge has 540 plaquettes on each boundary. More would only cost time and memory.
_EDGE = 6
_ROUNDING = 1e-5
# The layers of a smooth field differ by less, however significant that looks.
_LEAST_DIP = 0.03


class Plaquettes(NamedTuple):
    header: float
    """That of openQCD's files. It treats space as periodic even under C*, and is 3 for a unit SU(3) field."""
    true: float
    """It respects the boundaries, and is 1 for a unit field."""
    even: float
    """Like the true one, but those on an open boundary count in full. This is the `avePlaquette` of QCDml."""


class _Sums(NamedTuple):
    header: float
    true: float


def plaquettes(lattice: Lattice, slices: Iterable[Links]) -> Plaquettes:
    """`slices` are `mirrored` into the periodic form. Only three are held at a time."""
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
    matrices = _matrices(links)
    by_site = matrices.reshape(-1, *matrices.shape[3:])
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


class Corner:
    """Tells from the links near the origin whether a field has the boundaries that it is read with.

    Under the right condition a boundary is a layer like any other. Under a wrong one, its plaquettes join links that
    were never neighbours, and are far lower. A cold field and a hot one show no difference, and fit any condition.
    """

    def __init__(self, lattice: Lattice, section: Section, is_mirrored: bool = False) -> None:
        """The links of a file that is `mirrored` depend on the boundaries that it is read with."""
        self._lattice, self._is_mirrored = lattice, is_mirrored
        # Each axis has the first few layers, and then the last two.
        layers = [[x for x in range(n) if x < _EDGE or x >= n - 2] for n in lattice.size]
        self._times, self._sites = layers[0], np.ix_(*layers[1:])
        self._links = np.empty((*map(len, layers), 4, *(section.link_shape or (1, 1))), np.complex64)
        self._origin: list[ComplexArray] = []

    def watch(self, slices: Iterable[Links]) -> Iterator[Links]:
        for time, links in enumerate(slices):
            if time in self._times:
                self._links[self._times.index(time)] = _matrices(links[self._sites])
            if time < 2:
                self._origin.append(_matrices(links[:2, :2, :2].copy()))
            yield links

    @property
    def landmarks(self) -> tuple[float, ...]:
        """The three temporal plaquettes at the origin. Two time slices give them, whatever the boundaries."""
        first, second = self._origin
        return tuple(float(_across(first, second, 0, k, k - 1).flat[0]) for k in (1, 2, 3))

    def check(self) -> None:
        """Once all time slices have passed."""
        self._check_space()
        if self._lattice.time_boundary == "periodic":
            self._require_no_dip(
                0,
                self._layer(0, -1),
                "the field is not periodic in time, or its time links carry the minus sign of the quarks' "
                "antiperiodic boundary, which two rows cannot hold",
            )
        elif "SF" in self._lattice.time_boundary:
            self._check_first_slice()

    def _check_space(self) -> None:
        cstar, directions = self._lattice.cstar, (1, 2, 3)
        found = {k: self._layer(k, -1, is_cstar=k <= cstar) for k in directions}
        other = {k: self._layer(k, -1, is_cstar=k > cstar) for k in directions}
        if wrong := next((k for k in directions if _is_clearly_above(other[k] - found[k], _ROUNDING)), None):
            fitting = [k for k in directions if (k <= cstar) == (found[k].mean() >= other[k].mean())]
            verdict = (
                f"the field has cstar = {len(fitting)}"
                if fitting == [*directions[: len(fitting)]]
                else f"the field has C* boundaries in the directions {fitting}, which no `cstar` describes"
            )
            raise WrongBoundaries(
                f"with cstar = {cstar}, the plaquettes across the boundary in direction {wrong} are "
                f"{found[wrong].mean():.3f}, but {other[wrong].mean():.3f} if that is "
                f"{'periodic' if wrong <= cstar else 'C*'}: {verdict}"
            )
        for k in directions:
            self._require_no_dip(k, found[k], "the field has neither periodic nor C* boundaries there")

    def _require_no_dip(self, mu: int, across: RealArray, cause: str) -> None:
        beside = self._layer(mu, -2), self._layer(mu, 0)
        if all(_is_clearly_above(layer - across, _LEAST_DIP) for layer in beside):
            raise WrongBoundaries(
                f"the plaquettes across the boundary in direction {mu} are {across.mean():.3f}, "
                f"and {np.mean(beside):.3f} beside it: {cause}"
            )

    def _check_first_slice(self) -> None:
        """SF fixes the spatial links at time 0, and open-SF does not. The header of a file is the same for both."""
        first, second = (
            bool((_across(links[0, :_EDGE], links[1, :_EDGE], 1, 2, 0) > 1 - _ROUNDING).all())
            for links in self._links[:2]
        )
        if not second and first != (self._lattice.time_boundary == "SF"):
            raise WrongBoundaries(
                f"the spatial links at time 0 are {'fixed' if first else 'not fixed'}, "
                f"so the time boundaries are not {self._lattice.time_boundary}"
            )

    def _layer(self, mu: int, start: int, is_cstar: bool = False) -> RealArray:
        """The plaquettes from one layer in direction μ to the next. None of them crosses another boundary."""
        layers = np.moveaxis(self._links, mu, 0)[:, :_EDGE, :_EDGE, :_EDGE]
        here, ahead = layers[start].copy(), layers[start + 1]
        if is_cstar:
            ahead = ahead.conj()
        if self._is_mirrored and start == -1 and is_cstar != (1 <= mu <= self._lattice.cstar):
            even = is_odd(here.shape[:3])  # The last layer has an odd coordinate.
            here[even, mu] = here[even, mu].conj()
        others = [nu for nu in range(4) if nu != mu]
        return np.concatenate([_across(here, ahead, mu, nu, axis).ravel() for axis, nu in enumerate(others)])


def _matrices(links: Links) -> ComplexArray:
    """U(1) links become 1×1 matrices."""
    return links if np.iscomplexobj(links) else np.exp(1j * links)[..., None, None]


def _across(here: Links, ahead: Links, mu: int, nu: int, axis: int) -> RealArray:
    """Re tr U_μν/N between two layers in direction μ, on which ν runs along `axis`."""
    here, ahead = np.moveaxis(here, axis, 0), np.moveaxis(ahead, axis, 0)
    up = here[:-1, ..., mu, :, :] @ ahead[:-1, ..., nu, :, :]
    down = here[:-1, ..., nu, :, :] @ here[1:, ..., mu, :, :]
    traces: RealArray = (up * down.conj()).real.sum(axis=(-2, -1)) / up.shape[-1]
    return traces


def _is_clearly_above(differences: RealArray, least: float) -> bool:
    """By Student's t, which chance brings that high less than once in 10⁶ times."""
    count, mean = len(differences), float(differences.mean())
    return mean > max(least, (7 + 50 / count) * float(differences.std(ddof=1)) / math.sqrt(count))
