"""Where measurements lie in the Markov chains, and the grid on which different sets of them can be added."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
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
