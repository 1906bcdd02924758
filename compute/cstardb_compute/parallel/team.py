"""The ranks that share a lattice. This class is the team of one, which needs no MPI; see also `MpiTeam`.

All ranks of a team make the same calls in the same order, and get results that are equal bit for bit.
So code may branch on those results, but never on data that only one rank holds. It may raise anywhere.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value")


class Faces(NamedTuple):
    """Buffers for one split direction. Their first index is the neighbour: 0 ahead, 1 behind."""

    mu: int
    outgoing: NDArray[Any] | Sequence[NDArray[Any]]
    incoming: NDArray[Any] | Sequence[NDArray[Any]]


class Team:
    def __init__(self, split: tuple[int, int, int, int] = (1, 1, 1, 1), rank: int = 0) -> None:
        self.split, self.rank, self.size = split, rank, int(np.prod(split))
        self.position = tuple(map(int, np.unravel_index(rank, split)))
        self.directions = tuple(mu for mu in range(4) if split[mu] > 1)
        """Those in which the lattice is split."""

    def sums(self, values: Sequence[float]) -> Sequence[float]:
        """Up to four numbers, each summed over the ranks."""
        return values

    def array_sum(self, values: NDArray[Any]) -> NDArray[Any]:
        """The same for an array, in two rounds of messages."""
        return values

    def largest(self, value: float) -> float:
        """NaN if any rank has it."""
        return value

    def from_all(self, value: Value) -> list[Value]:
        """The value of each rank. For any object, but too slow for the inner loop of a solver."""
        return [value]

    def to_first(self, value: Value) -> list[Value]:
        """Like `from_all` on rank 0, and empty on the others."""
        return [value]

    @contextmanager
    def exchange(self, faces: Sequence[Faces]) -> Iterator[Callable[[], object]]:
        """The faces travel while the body runs. It should call what is yielded now and then, to move them on."""
        yield lambda: None

    def sum(self, value: float) -> float:
        return self.sums((value,))[0]

    def swap(self, faces: Sequence[Faces]) -> None:
        with self.exchange(faces):
            pass


ALONE = Team()
