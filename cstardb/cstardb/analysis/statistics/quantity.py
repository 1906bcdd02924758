"""A result with its fluctuations, which arithmetic carries along to first order.

`pyerrors.Obs` does the same, but forgets on which configurations each part of a result was measured, and
subtracts the mean of each replica. The error analysis needs both.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cstardb.analysis.statistics.chains import Chains, Values

_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Quantity:
    value: float
    shares: Mapping[Chains, Values] = field(default_factory=dict)
    """What each measurement adds to the deviation of the value from the truth."""
    systematic: Mapping[str, float] = field(default_factory=dict)
    """How far the value moves with each independent source of a systematic error."""
    replaced: frozenset[str] = frozenset()
    """The built-in observables for which an imported column has stood in."""
    frozen: Mapping[object, float] = field(default_factory=dict)
    """The slope by each mean whose measurements never changed. With any of them, the error is unknown."""

    __array_ufunc__ = None  # So that numpy's numbers leave the arithmetic to this class.

    @classmethod
    def ratio(cls, chains: Chains, numerator: Values, denominator: Values) -> Quantity:
        """⟨numerator⟩/⟨denominator⟩."""
        value = numerator.sum() / denominator.sum()
        return cls(value, {chains: (numerator - value * denominator) / denominator.sum()})

    @classmethod
    def mean(cls, chains: Chains, values: Values, weights: Values) -> Quantity:
        """⟨values·weights⟩/⟨weights⟩."""
        counted = values[weights != 0]
        if np.ptp(counted) <= _ROUNDING * abs(counted[0]):
            return cls(counted[0], {chains: np.zeros(len(values))}, frozen={object(): 1.0})
        return cls.ratio(chains, values * weights, weights)

    @property
    def naive_variance(self) -> float:
        """The statistical variance if no measurement were correlated with another."""
        return float(sum(shares @ shares for shares in self.shares.values()))

    def by_simulation(self) -> dict[str, dict[Chains, Values]]:
        parts: dict[str, dict[Chains, Values]] = defaultdict(dict)
        for chains, shares in self.shares.items():
            parts[chains.simulation][chains] = shares
        return parts

    def __add__(self, other: Quantity | float) -> Quantity:
        other = _lifted(other)
        return linear(self.value + other.value, [1, 1], [self, other])

    def __mul__(self, other: Quantity | float) -> Quantity:
        other = _lifted(other)
        product = linear(self.value * other.value, [other.value, self.value], [self, other])
        # Here and in a power, what is frozen at zero has no slope, and yet it counts.
        if self.frozen and other.frozen and self.value == other.value == 0:
            return replace(product, frozen={object(): 1.0})
        return product

    def __truediv__(self, other: Quantity | float) -> Quantity:
        other = _lifted(other)
        inverse, value = np.divide(1, other.value), np.divide(self.value, other.value)
        return linear(value, [inverse, -value * inverse], [self, other])

    def __pow__(self, other: Quantity | float) -> Quantity:
        base, other = np.float64(self.value), _lifted(other)
        value = base**other.value
        of_base = other.value and other.value * base ** (other.value - 1)
        power = linear(value, [of_base, value * np.log(base) if other.shares else 0], [self, other])
        return replace(power, frozen={object(): 1.0}) if self.frozen and value == 0 else power

    def __neg__(self) -> Quantity:
        return self * -1

    def __sub__(self, other: Quantity | float) -> Quantity:
        return self + -other

    def __rsub__(self, other: float) -> Quantity:
        return -self + other

    def __rtruediv__(self, other: float) -> Quantity:
        return Quantity(other) / self

    def __abs__(self) -> Quantity:
        return -self if self.value < 0 else self

    __radd__, __rmul__ = __add__, __mul__

    def log(self) -> Quantity:
        return linear(np.log(self.value), [np.divide(1, self.value)], [self])

    def exp(self) -> Quantity:
        return linear(np.exp(self.value), [np.exp(self.value)], [self])


def linear(value: float, gradient: Iterable[float], inputs: Iterable[Quantity]) -> Quantity:
    """A function of the inputs of which only the value and the gradient are known."""
    shares: dict[Chains, Any] = defaultdict(float)
    systematic: dict[str, float] = defaultdict(float)
    replaced: set[str] = set()
    terms: dict[object, list[float]] = defaultdict(list)
    for slope, own in zip(gradient, inputs, strict=True):
        for chains, part in own.shares.items():
            # A root has an endless slope at zero, which does no harm where nothing fluctuates.
            shares[chains] = shares[chains] + (slope * part if part.any() else part)
        for source, shift in own.systematic.items():
            systematic[source] += slope * shift
        replaced |= own.replaced
        for mean, inner in own.frozen.items():
            terms[mean].append(slope * inner)
    # In an identity such as q / q the slopes cancel.
    frozen = {mean: sum(x) for mean, x in terms.items() if not abs(sum(x)) <= 1e-12 * sum(map(abs, x))}
    return Quantity(float(value), dict(shares), dict(systematic), frozenset(replaced), frozen)


def _lifted(number: Quantity | float) -> Quantity:
    return number if isinstance(number, Quantity) else Quantity(float(number))
