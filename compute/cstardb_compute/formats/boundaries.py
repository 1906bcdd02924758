"""Tells from the plaquettes across each boundary whether a field has the boundaries that it is read with.

Under the right condition a boundary is a layer like any other. Under a wrong one, its plaquettes join links that
were never neighbours, and are far lower. A cold field and a hot one show no difference, and fit any condition.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.errors import WrongBoundaries
from cstardb_compute.formats.export_stream import Links, Section
from cstardb_compute.gauge.geometry import is_odd
from cstardb_compute.schema.physics import Lattice

# A patch of this edge has 540 plaquettes on each boundary. More would only cost time and memory.
_EDGE = 6
_ROUNDING = 1e-5
# The layers of a smooth field differ by less, however significant that looks.
_LEAST_DIP = 0.03


class Corner:
    """The links of one group near the origin. Each axis has the first few layers, and then the last two."""

    def __init__(self, lattice: Lattice, section: Section, is_mirrored: bool = False) -> None:
        """An export of openQ*D is mirrored: it conjugates the links from even sites across a C* boundary."""
        self._lattice, self._is_mirrored = lattice, is_mirrored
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
            if self._is_mirrored:  # The last layer has an odd coordinate.
                even = is_odd(here.shape[:3])
                here[even, mu] = here[even, mu].conj()
        others = [nu for nu in range(4) if nu != mu]
        return np.concatenate([_across(here, ahead, mu, nu, axis).ravel() for axis, nu in enumerate(others)])


def _matrices(links: Links) -> ComplexArray:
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
