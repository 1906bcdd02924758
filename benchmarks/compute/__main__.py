"""The speed of the operator and of the jobs, alone and against openQCD 2.4.2.

    python benchmarks/compute [PART...] [--peer DIR] [--fields DIR] [--rounds 3] [--cpu]

Contenders take turns, and figures are medians over the rounds. The part `large` needs 14 GiB of memory,
and `largest` takes what there is.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))

import light_jobs
import light_solves
import operators
from bench import Bench
from estimate import estimate
from estimators import estimators
from peer import Peer

import jobs

PARTS = {
    part.__name__: part
    for part in (*operators.PARTS, *jobs.PARTS, *light_solves.PARTS, *light_jobs.PARTS, estimators, estimate)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(PARTS)}. Default: all.")
    parser.add_argument("--peer", type=Path, metavar="DIR", help=Peer.__doc__)
    parser.add_argument(
        "--fields", type=Path, metavar="DIR", help="Keep generated fields here for the next run."
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="CPU times, for a busy machine.")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    peer = Peer(options.peer.resolve(), options.cpu) if options.peer else None
    fields, started = options.fields and options.fields.resolve(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        bench = Bench(peer, options.rounds, options.cpu, fields or Path(folder))
        bench.fields.mkdir(parents=True, exist_ok=True)
        for name in options.parts or PARTS:
            print(f"\n{name}. {PARTS[name].__doc__}", flush=True)
            PARTS[name](bench)
    print(f"\nThis took {(time.perf_counter() - started) / 60:.1f} minutes.")


main()
