"""Finds the same values under two replicas, numbers or sources, where they would count twice.

Equal correlators on consecutive configurations of one replica are rejected trajectories, and are no copies.
"""

import math
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from cstardb.imports.correlators.series import Series
from cstardb.imports.table.cells import SAME

# A copy may be rounded to six digits, or to single precision.
_ROUNDING = 1e-5
_NEAREST_COMPARED = 16
# Beyond the first two of each value. With fewer, two correlators may be equal by chance.
_LEAST_DIGITS = 12
# Between two equal ones, so many configurations may have had their sources elsewhere.
_MOST_SKIPPED = 4


class Copies:
    """Of the rows of one correlator. A later row takes the place of one with the same origin."""

    def __init__(self, series: Iterable[Series]) -> None:
        self._rows = defaultdict[tuple[str | None, int], dict[str, list[Series]]](dict)
        """For each configuration and source, all rows with its values."""
        self._numbers = defaultdict[str | None, list[int]](list)
        self._by_bytes: dict[bytes, list[Series]] = {}
        self._positions: dict[int, int] = {}
        """Of each row among those with its values, by its `id`."""
        self._by_size = defaultdict[int, list[list[Series]]](list)
        for own in series:
            self.add(own)

    def add(self, own: Series) -> None:
        if not (sources := self._rows[own.chain, own.number]):
            insort(self._numbers[own.chain], own.number)
        if (equal := self._by_bytes.get(raw := own.values.tobytes())) is None:
            equal = self._by_bytes[raw] = self._equal_but_for_rounding(own)
        sources[own.source], self._positions[id(own)] = equal, len(equal)
        equal.append(own)

    def original_of(self, own: Series) -> Series | None:
        """A row that was added before it, and that it repeats."""
        equal = self._rows[own.chain, own.number][own.source]
        if len(equal) == 1 or _digits(own.values.tobytes())[1] < _LEAST_DIGITS:
            return None
        for other in (equal[n] for n in reversed(range(self._positions[id(own)]))):
            is_replaced = self._rows[other.chain, other.number][other.source] is not equal
            if not is_replaced and other.origin != own.origin:
                return None if self._may_be_equal(own, other, equal) else other
        return None

    def _may_be_equal(self, own: Series, other: Series, equal: list[Series]) -> bool:
        if own.chain != other.chain:
            # Whether one field may stand in two replicas is decided where it is registered.
            return own.field_id is not None and own.field_id == other.field_id
        if own.number == other.number:
            # As on a free field. Their files differ, so neither is a copy.
            return (own.x0 or 0) != (other.x0 or 0)
        numbers, skipped = self._numbers[own.chain], 0
        low, high = sorted(bisect_left(numbers, x.number) for x in (own, other))
        for sources in (self._rows[own.chain, number] for number in numbers[low + 1 : high]):
            if not any(rows is equal for rows in sources.values()):
                skipped += 1
                if own.source in sources or other.source in sources or skipped > _MOST_SKIPPED:
                    return False
        return True

    def _equal_but_for_rounding(self, own: Series) -> list[Series]:
        size = math.floor(np.log(np.abs(np.frombuffer(own.values)) + 1e-300).mean() / _ROUNDING)
        for near in (size, size - 1, size + 1):
            for equal in self._by_size.get(near, [])[-_NEAREST_COMPARED:]:
                if _is_rounded(own.values.tobytes(), equal[0].values.tobytes()):
                    return equal
        self._by_size[size].append(equal := [])
        return equal


def _is_rounded(first: bytes, second: bytes) -> bool:
    if len(first) != len(second):
        return False
    a, b = np.frombuffer(first), np.frombuffer(second)
    difference = (np.abs(a - b) / np.maximum(np.abs(a), np.abs(b)).clip(math.ulp(0))).max()
    return bool(difference <= _ROUNDING and difference <= max(_precision(first), _precision(second)))


# One row is compared with many.
@lru_cache(maxsize=1024)
def _precision(raw: bytes) -> float:
    with np.errstate(over="ignore"):
        is_single = np.array_equal(np.frombuffer(raw).astype(np.float32), np.frombuffer(raw))
    return max(SAME, 1.2e-7 * is_single, 10.0 ** (1 - _digits(raw)[0]))


@lru_cache(maxsize=1024)
def _digits(raw: bytes) -> tuple[int, int]:
    """The most that a value has, and how many of all of them are more than the first two."""
    values = set(np.abs(np.frombuffer(raw)).tolist())
    counts = [len(repr(x).partition("e")[0].replace(".", "").strip("0")) for x in values]
    return max(counts), sum(max(count - 2, 0) for count in counts)
