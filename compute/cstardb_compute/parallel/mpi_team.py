"""A team of several ranks.

Every collective call begins with a roll call: one small gather, in which each rank says what it is doing
and gives its terms of a sum. Each rank then adds them in the same order, which MPI's own reductions do not
promise. A rank that has failed says so at the next roll call, and until then answers halo messages with
empty ones. So the others never wait for it in vain, and no message is left behind when all of them stop.
"""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.geometry import STEPS, forward, reverse
from cstardb_compute.parallel.team import ALONE, Faces, Team, Value
from cstardb_compute.parallel.waiting import wait
from cstardb_compute.simd.host import compilation_target, vector_bits

_MOST_TERMS = 4
_SUMMING, _COMPARING, _GATHERING, _FINISHED, _FAILED = range(5)


class _Stopped(Exception):
    """A roll call showed that another rank is not doing the same."""


@contextmanager
def teamwork(ranks: MPI.Intracomm, split: tuple[int, int, int, int]) -> Iterator[Team]:
    """Whatever goes wrong in the body, on whichever rank, all ranks raise the same ComputeError."""
    if ranks.size != np.prod(split):
        raise ComputeError(f"the split {','.join(map(str, split))} does not fit a team of {ranks.size} ranks")
    if ranks.size == 1:
        yield ALONE
        return
    team, cause = MpiTeam(ranks, split), None
    try:
        _require_equal_processors(team)
        yield team
    except _Stopped:
        pass
    except ComputeError as error:
        cause = str(error)
    except Exception as error:
        traceback.print_exception(error)  # Into the job's log, for a bug report.
        cause = f"rank {team.rank} of the split: {type(error).__name__}: {error}"
    if (common_cause := team.disband(cause)) is not None:
        raise ComputeError(common_cause)


def _require_equal_processors(team: Team) -> None:
    """Halos depend on the vector width, and the decisions of all ranks on equal rounding."""
    kinds = sorted(set(team.from_all(f"{compilation_target()[1]} with {vector_bits()}-bit vectors")))
    if len(kinds) > 1:
        raise ComputeError(f"the ranks of a split need processors of one kind, not {' and '.join(kinds)}")


class MpiTeam(Team):
    def __init__(self, ranks: MPI.Intracomm, split: tuple[int, int, int, int]) -> None:
        super().__init__(split, ranks.rank)
        self._ranks, duplicated = ranks.Idup()
        wait([duplicated])
        grid = np.arange(self.size).reshape(split)
        self._neighbours = [
            int(np.roll(grid, 1 if step % 2 else -1, axis=step // 2)[self.position]) for step in range(STEPS)
        ]
        self._answer, self._answers = np.zeros(1 + _MOST_TERMS), np.zeros((self.size, 1 + _MOST_TERMS))
        self._is_stopped = False

    def sums(self, values: Sequence[float]) -> Sequence[float]:
        return [sum(terms) for terms in self._roll_call(_SUMMING, values)]

    def largest(self, value: float) -> float:
        return float(np.max(self._roll_call(_COMPARING, (value,))))

    def array_sum(self, values: NDArray[Any]) -> NDArray[Any]:
        self._roll_call(_GATHERING)
        terms = np.empty((self.size, *values.shape), values.dtype)
        self._ranks.Allgather(np.ascontiguousarray(values), terms)
        total: NDArray[Any] = terms.sum(axis=0)
        return total

    def from_all(self, value: Value) -> list[Value]:
        self._roll_call(_GATHERING)
        return self._ranks.allgather(value)

    def to_first(self, value: Value) -> list[Value]:
        self._roll_call(_GATHERING)
        return self._ranks.gather(value) or []

    @contextmanager
    def exchange(self, faces: Sequence[Faces]) -> Iterator[Callable[[], object]]:
        # A message is tagged with the step along which it travels.
        sides = [(face, side, forward(face.mu) + side) for face in faces for side in (0, 1)]
        requests = [
            self._ranks.Irecv([face.incoming[side], MPI.BYTE], self._neighbours[step], reverse(step))
            for face, side, step in sides
        ] + [
            self._ranks.Isend([face.outgoing[side], MPI.BYTE], self._neighbours[step], step)
            for face, side, step in sides
        ]
        try:
            yield lambda: MPI.Request.Testall(requests)
        finally:
            wait(requests)

    def disband(self, cause: str | None) -> str | None:
        """Give why this rank failed, if it did, and learn why the team did, if it did."""
        if not self._is_stopped:
            self._answer[0] = _FINISHED if cause is None else _FAILED
            wait([self._ranks.Iallgather(self._answer, self._answers)], self._turn_away_halos)
        common_cause = None
        if (self._answers[:, 0] != _FINISHED).any():
            causes = dict.fromkeys(filter(None, self._ranks.allgather(cause)))
            common_cause = "; ".join(causes) or "the ranks of the split fell out of step"
        self._ranks.Free()
        return common_cause

    def _roll_call(self, activity: int, values: Sequence[float] = ()) -> list[list[float]]:
        """For each of the values, those of all ranks."""
        self._answer[: 1 + len(values)] = (activity, *values)
        wait([self._ranks.Iallgather(self._answer, self._answers)])
        activities, *columns = self._answers.T.tolist()
        if activities.count(activity) != self.size:
            self._is_stopped = True
            raise _Stopped
        return columns[: len(values)]

    def _turn_away_halos(self) -> None:
        status = MPI.Status()
        while self._ranks.Iprobe(status=status):
            self._ranks.Recv(bytearray(status.Get_count()), status.source, status.tag)
            self._ranks.Send(b"", status.source, reverse(status.tag))
