"""Counts what the solvers of this process do. The worker reads it after each task."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from cstardb_compute.schema.job import Effort, Job


class Tally:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.iterations, self.setups, self.setup_seconds, self.seconds = 0, 0, 0.0, 0.0
        self._is_timing, self._by_part = False, defaultdict[str, float](float)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """A decorator for solvers. One that another calls is not timed twice."""
        was_timing, self._is_timing, start = self._is_timing, True, time.perf_counter()
        try:
            yield
        finally:
            self._is_timing = was_timing
            self.seconds += 0.0 if was_timing else time.perf_counter() - start

    @contextmanager
    def setup(self) -> Iterator[None]:
        """Like `timed`, for a multigrid set-up."""
        start = time.perf_counter()
        with self.timed():
            yield
        self.setups += 1
        self.setup_seconds += time.perf_counter() - start

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Times a part of a task. A set-up within it does not count, since all parts share that."""
        start = time.perf_counter() - self.setup_seconds
        yield
        self._by_part[name] += time.perf_counter() - self.setup_seconds - start

    def effort(self, job: Job) -> Effort:
        ranks = math.prod(job.split)
        return Effort(job.solver, ranks, self.iterations, self.seconds, self.setups, dict(self._by_part))


TALLY = Tally()
