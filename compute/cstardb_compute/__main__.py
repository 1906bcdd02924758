"""Run the unfinished tasks of a job folder. This needs no catalogue."""

import argparse
import gc
import os
from pathlib import Path

from cstardb_compute.running.task_queue import Orders
from cstardb_compute.schema.environment import ONE_THREAD

parser = argparse.ArgumentParser(prog="mpiexec -n N python -m cstardb_compute", description=__doc__)
parser.add_argument("folder", type=Path, help="the job folder")
parser.add_argument(
    "--configs-dir",
    type=Path,
    action="append",
    default=[],
    metavar="DIR",
    help="look here first for the configuration files; may be repeated",
)
parser.add_argument(
    "--part", type=int, nargs=2, default=(1, 1), metavar=("I", "N"), help="do only the I-th of N shares"
)
parser.add_argument("--ranks", type=int, metavar="N", help="stop unless MPI counts this many ranks")
parser.add_argument("--program", action="store_true", help="for a job of `run program`, without mpiexec")
parser.add_argument(
    "--launcher", action="append", default=[], metavar="WORD", help="the next word that starts an MPI program"
)
arguments = parser.parse_args()
part, parts = arguments.part
if not 1 <= part <= parts:
    parser.error("--part I N needs 1 <= I <= N")

# A launcher need not pass the environment on.
for name, count in ONE_THREAD.items():
    os.environ.setdefault(name, count)

orders = Orders(arguments.folder, arguments.configs_dir, part, parts, arguments.ranks)
if arguments.program:
    from cstardb_compute.running import program_job

    program_job.main(orders, arguments.launcher)
else:
    # The libraries make many objects and no garbage. `main` turns the collector on again once they are loaded.
    gc.disable()

    from cstardb_compute.running import worker  # This starts MPI.

    worker.main(orders)
