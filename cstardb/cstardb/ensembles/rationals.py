"""The coefficients of a rational approximation to y^(−α): given ones are checked, and the best ones are found.

Each round of Remez's exchange interpolates values that miss y^(−α) by ±δ in turn on 2n + 2 reference points, and
moves those points to the extrema of the error. They start at Zolotarev's points, which are exact for α = 1/2 and
close for any other power, so a few rounds suffice.
"""

import math
from fractions import Fraction
from functools import lru_cache
from itertools import zip_longest
from typing import Any

from cstardb.errors import CstardbError
from cstardb.physics import Coefficients, RationalDefinition

# Given coefficients with a larger error belong to another power or range, or hold a typing error.
_LARGEST_GIVEN_ERROR = 0.1
_SAMPLES_PER_POLE = 200
_MAX_ROUNDS = 40
_MAX_SECANTS = 100
_LEVEL_TOLERANCE = 1e-13
_LARGEST_CHANGE = 0.05

Number = Any
"""An mpmath number."""


def largest_error(definition: RationalDefinition, given: Coefficients) -> float:
    """δ, from a grid that is fine enough for four digits."""
    (low, high), count = definition.range, _SAMPLES_PER_POLE * definition.degree
    ys = ((low * math.pow(high / low, i / count)) ** 2 for i in range(count + 1))
    shifts = list(zip(given.nu, given.mu, strict=True))
    return max(
        abs(
            1
            - given.amplitude
            * math.prod((y + nu * nu) / (y + mu * mu) for nu, mu in shifts)
            / math.pow(y, definition.power)
        )
        for y in ys
    )


def fault_of(definition: RationalDefinition, given: Coefficients, stated_delta: float | None) -> str | None:
    """Why explicit coefficients cannot be right, if so."""
    if not len(given.nu) == len(given.mu) == definition.degree:
        return (
            f"degree {definition.degree} needs that many nu and mu, not {len(given.nu)} and {len(given.mu)}"
        )
    delta = largest_error(definition, given)
    if not delta <= _LARGEST_GIVEN_ERROR:
        return f"the coefficients miss the power {definition.power} on this range by {delta:.2g}"
    # openQ*D's inputs may give delta a sign.
    if stated_delta is not None and abs(delta - abs(stated_delta)) > 0.02 * delta + 1e-14:
        return f"delta is given as {stated_delta:.4g}, but the coefficients have the error {delta:.4g}"
    return None


@lru_cache(maxsize=64)  # Flavours often share one.
def best_approximation(
    power: Fraction, degree: int, low: float, high: float
) -> tuple[float, tuple[float, ...], tuple[float, ...], float]:
    """A, ν, μ and δ of A·Π (y + ν²)/(y + μ²) ≈ y^power on low² ≤ y ≤ high². ν and μ decrease."""
    import mpmath  # Slow to load.

    mp = mpmath.MPContext()
    mp.dps = 40
    parameter = 1 - (mp.mpf(low) / high) ** 2
    quarter_period, nome = mp.ellipk(parameter), mp.qfrom(m=parameter)
    steps = [quarter_period * i / (2 * degree + 1) for i in range(1, 2 * degree + 1)]
    inner = [(low / mp.re(mp.ellipfun("dn", step, m=parameter))) ** 2 for step in steps]
    # δ is about nome^(2n+1), and the interpolation loses as many digits again.
    mp.dps = 50 + 3 * int(-(2 * degree + 1) * mp.log10(nome))
    points, exponent = (
        [mp.mpf(low) ** 2, *inner, mp.mpf(high) ** 2],
        mp.mpf(power.numerator) / power.denominator,
    )
    # Several values of δ level the error, and only the smallest leaves the range free of poles. Start below it.
    asymptotic = 4 * mp.sinpi(exponent) * nome ** (2 * degree + 1)
    delta = asymptotic / (1 + 2 * abs(asymptotic)) * (1 - nome)
    for _ in range(_MAX_ROUNDS):
        fraction, delta = _level(points, [y**exponent for y in points], delta)

        def error(y: Number, fraction: _ContinuedFraction = fraction) -> Number:
            return fraction(y) / y**exponent - 1

        points[1:-1] = [_extremum(mp, error, *points[i - 1 : i + 2]) for i in range(1, len(points) - 1)]
        if max(abs(error(y)) for y in points) <= abs(delta) * (1 + mp.mpf(_LEVEL_TOLERANCE)):
            numerator, denominator = fraction.polynomials()
            nu, mu = (
                tuple(float(mp.sqrt(-root)) for root in _negative_roots(mp, p))
                for p in (numerator, denominator)
            )
            return float(numerator[-1] / denominator[-1]), nu, mu, float(abs(delta))
    raise CstardbError(
        f"the Remez algorithm did not converge for degree {degree} on the range [{low}, {high}]"
    )


def degree_for(delta: float, alpha: float, low: float, high: float) -> int:
    """A degree whose best approximation has at most this error, from δ ≈ 4·sin(πα)·nome^(2n+1)."""
    import mpmath

    with mpmath.workdps(40):
        nome = mpmath.qfrom(m=1 - (mpmath.mpf(low) / high) ** 2)
        return int(mpmath.ceil((mpmath.log(delta / (4 * mpmath.sinpi(alpha)), nome) - 1) / 2))


class _ContinuedFraction:
    """Thiele's interpolating fraction c0 + (y − y0)/(c1 + (y − y1)/(c2 + …)). It takes n² operations."""

    def __init__(self, points: list[Number], values: list[Number]) -> None:
        self._points, self._terms = list(points), list(values)
        for level in range(len(points) - 1):
            for i in range(level + 1, len(points)):
                self._terms[i] = (points[i] - points[level]) / (self._terms[i] - self._terms[level])

    def __call__(self, y: Number) -> Number:
        value = self._terms[-1]
        for point, term in zip(self._points[-2::-1], self._terms[-2::-1], strict=True):
            value = term + (y - point) / value
        return value

    def polynomials(self) -> tuple[list[Number], list[Number]]:
        """Numerator and denominator, lowest power first."""
        top, bottom = [self._terms[-1]], [1]
        for point, term in zip(self._points[-2::-1], self._terms[-2::-1], strict=True):
            parts = zip_longest(top, bottom, [0, *bottom], fillvalue=0)
            top, bottom = [term * a - point * b + c for a, b, c in parts], top
        return top, bottom


def _level(points: list[Number], targets: list[Number], guess: Number) -> tuple[_ContinuedFraction, Number]:
    """The fraction through all but the last point misses that by a function of δ; find its zero by secants."""

    def attempt(delta: Number) -> tuple[_ContinuedFraction, Number]:
        values = [target * (1 + (-1) ** i * delta) for i, target in enumerate(targets)]
        fraction = _ContinuedFraction(points[:-1], values[:-1])
        return fraction, (fraction(points[-1]) - values[-1]) / targets[-1]

    before, miss_before = guess, attempt(guess)[1]
    delta = guess * (1 - _LEVEL_TOLERANCE)
    for _ in range(_MAX_SECANTS):
        fraction, miss = attempt(delta)
        if abs(miss) <= abs(delta) * _LEVEL_TOLERANCE**1.5:
            break
        change = -miss * (delta - before) / (miss - miss_before) / delta
        before, miss_before, delta = (
            delta,
            miss,
            delta * (1 + max(-_LARGEST_CHANGE, min(change, _LARGEST_CHANGE))),
        )
    return fraction, delta


def _extremum(mp: Any, error: Any, left: Number, y: Number, right: Number) -> Number:
    """One Newton step in ln y, kept well between the neighbours."""
    room = min(mp.log(right / y), mp.log(y / left))
    h = room * mp.mpf(1e-8)
    behind, here, ahead = error(y * mp.exp(-h)), error(y), error(y * mp.exp(h))
    step = -h * (ahead - behind) / (2 * (ahead - 2 * here + behind))
    uphill = mp.sign((ahead - behind) * here)
    return y * mp.exp(uphill * min(abs(step), room / 3))


def _negative_roots(mp: Any, coefficients: list[Number]) -> list[Number]:
    """Most negative first. With only real roots, Newton's method from their right always finds the nearest."""
    highest_first, roots, x = coefficients[::-1], [], mp.zero
    while len(highest_first) > 1:
        step = mp.inf
        while abs(step) > abs(x) * mp.sqrt(mp.eps):
            quotient, slope = [highest_first[0]], mp.zero
            for coefficient in highest_first[1:]:
                slope = slope * x + quotient[-1]
                quotient.append(quotient[-1] * x + coefficient)
            step = quotient[-1] / slope
            x -= step
        roots.append(x)
        highest_first = quotient[:-1]
    return roots[::-1]
