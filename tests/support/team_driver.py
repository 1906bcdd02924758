"""mpiexec -n N python team_driver.py FOLDER: every rank writes what it got for the cases in the folder."""

import errno
import itertools
import math
import os
import resource
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import msgspec
from mpi4py import MPI

from cstardb_compute.dirac.halo import SpinorHalo
from cstardb_compute.dirac.space import Space
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.halo import GaugeHalo
from cstardb_compute.kinds import Assignment, compute_function
from cstardb_compute.parallel.waiting import wait
from cstardb_compute.schema.job import Job
from cstardb_compute.solvers.tally import TALLY


def _failing(owner, name, call, error):
    original, calls = getattr(owner, name), itertools.count(1)

    def method(*arguments, **options):
        if next(calls) == call:
            raise error
        return original(*arguments, **options)

    return patch.object(owner, name, method)


def before_a_spinor_halo():
    return _failing(SpinorHalo, "hop", 6, MemoryError("no room"))


def before_a_gauge_halo():
    return _failing(GaugeHalo, "around", 3, ComputeError("a local fault"))


def before_a_sum():
    return _failing(Space, "dot", 4, ComputeError("a local fault"))


def other_bytes():
    """As if this node saw another file than the others."""
    original = os.preadv

    def preadv(file, buffers, offset):
        count = original(file, buffers, offset)
        buffers[0][0] ^= 1
        return count

    return patch("os.preadv", preadv)


def no_file():
    return _failing(Path, "open", 1, FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT)))


def other_vectors():
    return patch.dict(os.environ, CSTARDB_VECTOR_BITS="64")


def main(folder):
    world = MPI.COMM_WORLD
    cases = msgspec.json.decode((folder / "cases.json").read_bytes(), type=list[tuple[Job, str | None]])
    sizes = [math.prod(job.split) for job, _ in cases]
    teams = {size: world.Split(world.rank // size) for size in sorted(set(sizes))}
    for size, team in teams.items():
        numbers = [number for number in range(len(cases)) if sizes[number] == size]
        whole_teams = world.size // size
        for number in numbers[world.rank // size :: whole_teams] if team.size == size else ():
            job, fault = cases[number]
            compute = compute_function(job.kind)
            TALLY.reset()
            with globals()[fault]() if fault and team.rank == size - 1 else nullcontext():
                try:
                    outcome = compute(Assignment(job, job.tasks[0], team))
                except ComputeError as error:
                    outcome = str(error)
            (folder / f"{number}.{team.rank}.json").write_bytes(msgspec.json.encode(outcome))
    (folder / f"{world.rank}.peak").write_text(str(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    wait([world.Ibarrier()])


main(Path(sys.argv[1]))
