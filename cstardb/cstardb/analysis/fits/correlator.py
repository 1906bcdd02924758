"""A correlator as the fits see it: the means of its time slices, their fluctuations, and the shape of one state."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cstardb.analysis.statistics.gamma import Covariance
from cstardb.analysis.statistics.quantity import Quantity, Values, linear

Window = tuple[int, int]
"""The first and the last time."""

MIRRORS = {"even": 1, "odd": -1, "none": 0}

_SIGNAL_TO_NOISE = 2.0
# Relative. No fit resolves less, and made-up data may have no noise at all.
_LEAST_ERROR = 1e-10


@dataclass(frozen=True)
class Shape:
    """One state is exp(−m·t) + mirror·exp(−m·(2·centre − t)): a cosh, a sinh or a plain exponential."""

    mirror: int
    centre: int

    def curves(self, masses: Values, times: Values) -> tuple[Values, Values]:
        """[mass][time], and the derivatives by the mass. Each is scaled by exp(m·times[0]), so nothing overflows."""
        forward = times - times[0]
        backward = 2 * self.centre - times - times[0] if self.mirror else forward
        ahead, back = np.exp(-masses[:, None] * forward), self.mirror * np.exp(-masses[:, None] * backward)
        return ahead + back, -forward * ahead - backward * back

    def massless_ratio(self, first: int, last: int) -> float:
        return (self.centre - last) / (self.centre - first) if self.mirror < 0 else 1.0


class Correlator:
    """`points` are from one sample and start at t = 0, with zeros before `first`. Automatic fits stop at `end`."""

    def __init__(
        self,
        name: str,
        points: Sequence[Quantity],
        shape: Shape,
        end: int | None = None,
        is_imported: bool = True,
        first: int = 0,
    ) -> None:
        self.name, self.shape, (self.chains,) = name, shape, points[0].shares
        self.values = np.array([point.value for point in points])
        self.shares = np.stack([point.shares[self.chains] for point in points], axis=1)
        self.end = len(points) - 1 if end is None else end
        self.is_imported, self._points = is_imported, points
        self.first, self.start = first, max(first, 1)
        """`start` is the earliest time of an automatic fit."""

    @cached_property
    def covariance(self) -> Covariance:
        found = Covariance.of(self.shares)
        return found._replace(matrix=found.matrix + np.diag((_LEAST_ERROR * self.values) ** 2))

    @cached_property
    def errors(self) -> Values:
        return np.maximum(np.sqrt(self.covariance.matrix.diagonal()), 1e-150)

    @cached_property
    def last_signal(self) -> int:
        """The end of the slices that stand clear of their noise, with the sign at `start`."""
        if self.end < self.start:
            return self.start - 1
        is_clear = np.sign(self.values[self.start]) * self.values > _SIGNAL_TO_NOISE * self.errors
        lost = np.flatnonzero(~is_clear[self.start : self.end + 1])
        return self.start - 1 + int(lost[0]) if lost.size else self.end

    def falls(self, first: int, last: int) -> bool:
        """Faster than it would without any mass."""
        start, end = self.values[[first, last]] * np.sign(self.values[first])
        return bool(self.shape.massless_ratio(first, last) * start > end > 0)

    def with_other_symmetries(self) -> dict[str, "Correlator"]:
        others = {name: copy.copy(self) for name, mirror in MIRRORS.items() if mirror != self.shape.mirror}
        for name, other in others.items():
            other.shape = Shape(MIRRORS[name], self.shape.centre)
        return others

    def quantity(self, value: float, gradient: Values) -> Quantity:
        """A function of the slices. `gradient` has an entry for each."""
        # Beside slices that fluctuate, a constant one is a normalisation.
        if all(self._points[t].frozen for t in np.flatnonzero(gradient).tolist()):
            return linear(value, gradient, self._points)
        return Quantity(float(value), {self.chains: self.shares @ gradient})
