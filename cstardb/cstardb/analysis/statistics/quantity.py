"""A result with its fluctuations along the Markov chains, which arithmetic carries along to first order.

`pyerrors.Obs` does the same, but forgets on which configurations each part of a result was measured, and
subtracts the mean of each replica. The error analysis needs both: it adds the parts up on a common grid.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.floating[Any]]
Numbers = NDArray[np.int64]

Grid = Mapping[str, Numbers]
"""For each replica, ascending configuration numbers. A measurement counts for the nearest one."""

SHORTEST_REPLICA = 5

# In units of the median gap. A longer gap is a break in the measurements, and not their spacing.
_LONGEST_GAP = 8
_ROUNDING = 1e-15


class Chains:
    """The configurations on which something was measured, by replica. Arrays of values follow this order."""

    def __init__(self, simulation: str, numbers: Mapping[str, Iterable[int]]) -> None:
        self.simulation = simulation
        self.numbers = {replica: np.fromiter(own, np.int64) for replica, own in numbers.items()}

    def __len__(self) -> int:
        return sum(map(len, self.numbers.values()))

    def by_replica(self, values: Values) -> dict[str, Values]:
        starts = np.cumsum([len(own) for own in self.numbers.values()])[:-1]
        return dict(zip(self.numbers, np.split(values, starts), strict=True))

    @property
    def gaps(self) -> Numbers:
        return np.concatenate([np.diff(own) for own in self.numbers.values()])

    @property
    def spacing(self) -> float:
        """The mean distance between neighbours, without the breaks."""
        return float(_without_breaks(self.gaps).mean())


def common_grid(several: Iterable[Chains]) -> Grid:
    """As coarse as the sparsest of these sets, so that each of its points gets a part of all.

    On a finer grid, neighbours would belong to different sets and look uncorrelated. The Γ method would
    then close its window at once, and miss the autocorrelation.
    """
    by_replica = defaultdict(list)
    for chains in several:
        for replica, numbers in chains.numbers.items():
            by_replica[replica].append(numbers)
    return {replica: _grid_of_replica(sets) for replica, sets in by_replica.items()}


def onto(grid: Grid, parts: Mapping[Chains, Values]) -> tuple[Chains, Values]:
    """Adds up the values of one simulation at the nearest points of the grid, and leaves out the empty points."""
    places, values = defaultdict(list), defaultdict(list)
    for chains, part in parts.items():
        for replica, own in chains.by_replica(part).items():
            places[replica].append(_nearest_points(grid[replica], chains.numbers[replica]))
            values[replica].append(own)
    numbers, sums = {}, []
    for replica in places:
        occupied, positions = np.unique(np.concatenate(places[replica]), return_inverse=True)
        numbers[replica] = grid[replica][occupied]
        sums.append(np.bincount(positions, np.concatenate(values[replica])))
    return Chains(chains.simulation, numbers), np.concatenate(sums)


def union(several: Iterable[Chains]) -> Chains:
    numbers: dict[str, Numbers] = {}
    for chains in several:
        numbers |= {r: np.union1d(numbers.get(r, own), own) for r, own in chains.numbers.items()}
    return Chains(chains.simulation, numbers)


def _nearest_points(grid: Numbers, numbers: Numbers) -> Numbers:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, numbers)


def _grid_of_replica(sets: list[Numbers]) -> Numbers:
    everything = np.unique(np.concatenate(sets))
    if all(len(numbers) == len(everything) for numbers in sets):
        return everything
    sparsest = max(sets, key=_step)
    step, origin = _step(sparsest), sparsest[0]
    nearest = np.ceil((everything - origin) / step - 0.5).astype(np.int64)
    inside = nearest.clip(-((origin - everything[0]) // step), (everything[-1] - origin) // step)
    grid: Numbers = origin + step * np.unique(inside)
    fewest = min(len(np.unique(_nearest_points(grid, numbers))) for numbers in sets)
    return grid if fewest >= SHORTEST_REPLICA else everything


def _step(numbers: Numbers) -> int:
    """The gap in which a random moment of the chain lies, as a multiple of the usual one."""
    gaps = _without_breaks(np.diff(numbers)).astype(float)
    usual = int(np.quantile(gaps, 0.5, method="lower"))
    return usual * max(1, round(gaps @ gaps / gaps.sum() / usual))


def _without_breaks(gaps: Numbers) -> Numbers:
    return gaps[gaps <= _LONGEST_GAP * np.median(gaps)]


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
