"""Run the unfinished tasks of a job folder. This needs no catalogue."""

import argparse
import gc
import os
from pathlib import Path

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
arguments = parser.parse_args()
part, parts = arguments.part
if not 1 <= part <= parts:
    parser.error("--part I N needs 1 <= I <= N")

# A launcher need not pass the environment on.
for name, count in ONE_THREAD.items():
    os.environ.setdefault(name, count)

# The libraries make many objects and no garbage. `main` turns the collector on again once they are loaded.
gc.disable()

from cstardb_compute.worker import Orders, main  # noqa: E402  (This starts MPI, which --help can do without.)

main(Orders(arguments.folder, arguments.configs_dir, part, parts, arguments.ranks))
