"""The improved scan: add points until every neighbouring pair passes the test of the certificate.

Step A takes bounds on min |λ| and strides as far as their trend suggests. Where a few eigenvalues come
much closer to zero than the rest, step B resolves them, and the stride is then set by the rest.
"""

from bisect import insort
from collections.abc import Sequence
from itertools import pairwise

from msgspec.structs import replace

from cstardb_compute.schema.certificate import chain, is_last, negative_modes, net_flow
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.sign import Mode, Point, Scan, Sign
from cstardb_compute.sign.branch import SHORTEST_STEP, crossings_between
from cstardb_compute.sign.outcome import MAX_POINTS, sign_from_crossings
from cstardb_compute.sign.spectrometer import Spectrometer

_SAFETY = 0.9
# Of λ̄ against the mass: what the first step assumes, and the most that any step does.
_FIRST_TREND, _STEEPEST_TREND = 0.5, 0.8
# Step B goes on while the lowest mode stays below this fraction of the bound on the rest.
_STILL_ISOLATED = 0.2


def scan(
    spectrometer: Spectrometer, kappas: Sequence[float], known: Scan | None = None
) -> tuple[Scan, tuple[Sign, ...]]:
    """One scan for all the masses. It keeps the points of a known scan, and adds only what they lack."""
    scanner = _Scanner(spectrometer, known)
    own = {kappa: scanner.add_quark_mass(bare_mass(kappa)) for kappa in kappas}
    for mass in sorted(point.mass for point in own.values()):
        scanner.fill(mass)
    result = scanner.result()
    return result, tuple(
        sign_from_crossings(kappa, own[kappa], scanner.crossings_above(own[kappa])) for kappa in kappas
    )


class _Scanner:
    def __init__(self, spectrometer: Spectrometer, known: Scan | None) -> None:
        self.spectrometer = spectrometer
        self.safe_mass = known.safe_mass if known else spectrometer.safe_mass()
        self.points = list(known.points) if known else []

    def add_quark_mass(self, mass: float) -> Point:
        # An earlier point at this very mass may have a looser estimate of λ̄.
        self.points = [point for point in self.points if point.mass != mass]
        point, isolated = self.spectrometer.at_quark_mass(mass)
        if isolated and not point.modes and not is_last(point, self.safe_mass):
            point = replace(self.spectrometer.resolved(mass), lambda_min=point.lambda_min)
        return self._add(point)

    def fill(self, lowest_mass: float) -> None:
        position = [point.mass for point in self.points].index(lowest_mass)
        while not is_last(left := self.points[position], self.safe_mass) and len(self.points) < MAX_POINTS:
            right = self.points[position + 1] if position + 1 < len(self.points) else None
            if right and (
                _crossings(left, right) is not None or right.mass - left.mass < SHORTEST_STEP / 100
            ):
                position += 1
            elif _is_isolated(left):
                self._add(self.spectrometer.resolved(self._next_resolved_mass(left, right)))
            else:
                self._add_bounded(self._next_bounded_mass(position, right))

    def crossings_above(self, start: Point) -> list[float] | None:
        points = chain(self.points, start.mass, self.safe_mass)
        steps = [_crossings(left, right) for left, right in pairwise(points or ())]
        return None if points is None or None in steps else [mass for step in steps for mass in step or ()]

    def result(self) -> Scan:
        crossings = [mass for pair in pairwise(self.points) for mass in _crossings(*pair) or ()]
        return Scan("fast", self.safe_mass, _with_branches(self.points), tuple(sorted(crossings)))

    def _add(self, point: Point) -> Point:
        insort(self.points, point, key=lambda entry: entry.mass)
        return point

    def _add_bounded(self, mass: float) -> None:
        point, isolated = self.spectrometer.bounded(mass)
        if not isolated:
            self.spectrometer.release_eigenvectors()
        self._add(self.spectrometer.resolved(mass) if isolated else point)

    def _next_bounded_mass(self, position: int, right: Point | None) -> float:
        left, trend = self.points[position], _FIRST_TREND
        if position:
            before = self.points[position - 1]
            trend = (left.lambda_min - before.lambda_min) / (left.mass - before.mass)
        slope = max(-1.0, min(trend, _STEEPEST_TREND * left.clearance / (left.lambda_min or 1)))
        # If the bound has this slope, then 2·bound + slope·step = step is the longest step that passes.
        step = _SAFETY * 2 * left.clearance / (1 - slope)
        if right is None:
            return min(left.mass + step, self.safe_mass)
        uncovered = (left.mass + left.clearance, right.mass - right.clearance)
        return min(left.mass + step, sum(uncovered) / 2, self.safe_mass)

    def _next_resolved_mass(self, left: Point, right: Point | None) -> float:
        edges = [-left.bound, *(mode.value for mode in left.modes), left.bound]
        mass = left.mass + 0.7 * max(high - low for low, high in pairwise(edges))
        return mass if right is None else min(mass, (left.mass + right.mass) / 2)


def _is_isolated(point: Point) -> bool:
    return bool(point.modes) and point.clearance < _STILL_ISOLATED * point.bound


def _ranked(point: Point, offset: int = 0) -> dict[int, Mode]:
    """The modes by their place in the spectrum: 0 is the lowest positive one, −1 the highest negative."""
    certain = [mode for mode in point.modes if abs(mode.value) - point.residual < point.bound]
    below = sum(mode.value < 0 for mode in certain)
    return {offset + position - below: mode for position, mode in enumerate(certain)}


def _crossings(left: Point, right: Point) -> list[float] | None:
    """Where eigenvalues vanish between two points, or None if another point is needed."""
    width = right.mass - left.mass
    if left.clearance + right.clearance > width:
        return []
    flow = net_flow(left, right)
    if flow is None:
        return None
    starts, ends = _ranked(left), _ranked(right, offset=-flow)
    ranks = {*starts, *ends, -1, 0, -1 - flow, -flow}
    found = []
    for rank in range(min(ranks) - 1, max(ranks) + 2):
        start, end = starts.get(rank), ends.get(rank)
        if start and end:
            zeros = crossings_between(left.mass, start, right.mass, end)
        else:
            reach = sum(abs(m.value) - p.residual if m else p.bound for m, p in ((start, left), (end, right)))
            zeros = [] if reach > width and (rank < 0) == (rank + flow < 0) else None
        if zeros is None:
            return None
        found += zeros
    return found


def _with_branches(points: Sequence[Point]) -> tuple[Point, ...]:
    """Label the modes by their place in the spectrum, counted as at the lowest mass."""
    labelled, offset = [], 0
    for position, point in enumerate(points):
        if position:
            offset -= net_flow(points[position - 1], point) or 0
        first = offset - negative_modes(point)
        modes = tuple(replace(mode, branch=first + place) for place, mode in enumerate(point.modes))
        labelled.append(replace(point, modes=modes))
    return tuple(labelled)
