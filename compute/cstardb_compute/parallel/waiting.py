"""Waits for MPI without keeping the core from a rank that has work."""

import os
import time
from collections.abc import Callable

from mpi4py import MPI

# A partner that is running answers within this. Yielding sooner could give away a whole time slice.
_SPIN_SECONDS = 5e-5
# A sleep overshoots by about 0.1 ms, which is little for a wait that has already lasted this long.
_PATIENCE_SECONDS = 0.005
_NAP_SECONDS = 5e-5


def wait(requests: list[MPI.Request], meanwhile: Callable[[], object] = lambda: None) -> None:
    """MPI's own waits spin. Yielding returns at once if nothing else wants the core."""
    start = time.perf_counter()
    while not MPI.Request.Testall(requests):
        meanwhile()
        waited = time.perf_counter() - start
        if waited > _PATIENCE_SECONDS:
            time.sleep(_NAP_SECONDS)
        elif waited > _SPIN_SECONDS:
            os.sched_yield()
