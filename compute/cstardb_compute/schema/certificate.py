"""Derives the sign from the points of a scan by arithmetic alone.

Number the eigenvalues of Q in ascending order. Since dλ/dm = (v, γ5·v), none moves faster than the mass.
Take a gap (a1, b1) of the spectrum at m1 and a gap (a2, b2) at m2. If both b1 − a2 and b2 − a1 exceed
m2 − m1, no eigenvalue can have got from one side to the other, so it is the same gap. That fixes how
many eigenvalues have passed through zero on balance, and with it the sign. For two points of step A the
only gap is (−bound, bound), and the test reads bound1 + bound2 > m2 − m1.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

from cstardb_compute.schema.sign import Point, Scan


def negative_modes(point: Point) -> int:
    return sum(mode.value < 0 for mode in point.modes)


def net_flow(left: Point, right: Point) -> int | None:
    """The eigenvalues that rise through zero minus those that fall, or None if the points leave it open."""
    distance = right.mass - left.mass
    for (i, a1, b1), (j, a2, b2) in product(_gaps(left), _gaps(right)):
        if min(b1 - a2, b2 - a1) > distance:
            return j - i
    return None


def is_last(point: Point, safe_mass: float) -> bool:
    """Whether no eigenvalue can vanish at any higher mass."""
    return point.clearance > 0 and point.mass + point.clearance > safe_mass


def chain(points: Sequence[Point], mass: float, safe_mass: float) -> list[Point] | None:
    """The points from `mass` up to the first that is last, or None if there is no such stretch."""
    above = [point for point in points if point.mass >= mass]
    if above and above[0].mass == mass:
        for position, point in enumerate(above):
            if is_last(point, safe_mass):
                return above[: position + 1]
    return None


def certified_sign(scan: Scan, mass: float) -> int | None:
    """The sign at the mass of one of the points, or None if the scan does not prove it."""
    points = chain(scan.points, mass, scan.safe_mass)
    if points is None:
        return None
    sign = 1
    for left, right in pairwise(points):
        flow = net_flow(left, right)
        if flow is None:
            return None
        sign *= -1 if flow % 2 else 1
    return sign if points[0].clearance > 0 else None


def _gaps(point: Point) -> Iterator[tuple[int, float, float]]:
    """Intervals free of eigenvalues, numbered so that 0 lies between the negative and positive modes."""
    values = sorted(mode.value for mode in point.modes)
    lows = [-point.bound, *(max(value + point.residual, -point.bound) for value in values)]
    highs = [*(min(value - point.residual, point.bound) for value in values), point.bound]
    for position, (low, high) in enumerate(zip(lows, highs, strict=True)):
        if low < high:
            yield position - negative_modes(point), low, high
