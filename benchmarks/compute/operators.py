"""Figures of the Dirac operator and its solver. Times are for each doubled site and right-hand side."""

import json
import math
import os
import subprocess
from functools import partial

from bench import Bench, show

from cstardb.jobs.schedulers.local import find_launcher
from cstardb_compute.arrays import aligned_zeros
from cstardb_compute.bench import Timer, benchmark_operator
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import Dirac, squared
from cstardb_compute.dirac.space_kernels import real_dot
from cstardb_compute.noise import Noise
from cstardb_compute.simd.host import compilation_target, vector_bits, widest
from cstardb_compute.solvers.cg import conjugate_gradient
from support.ensembles import CSTARDB
from support.fields import UP, rough_field

SIZE, TENFOLD = (16, 8, 16, 16), (40, 16, 16, 32)
"""Physical sites. C* doubles them."""

# Reals that D̂ must move for a doubled site: half the links and clover term, 1.5 spinors in and one out.
_REALS = (144 + 72) / 2 + 2.5 * 24


def operator(bench: Bench) -> None:
    """D̂ on one core and 16⁴ doubled sites. Targets: 1.3 times openQCD, 1.6 in single precision, 2.2 for 12 fields."""
    show(f"{compilation_target()[1]}, {vector_bits()}-bit vectors", "cstardb", "openQCD", "ratio")
    double = benchmark_operator(SIZE)
    for name, even_odd in (("double", double), ("single", double.single)):
        precision, one, twelve = even_odd.layout.simd.precision, name, f"{name}, 12 right-hand sides"
        contenders = {label: Timer(even_odd, n, bench.clock).median for label, n in ((one, 1), (twelve, 12))}
        contenders["bandwidth"] = partial(_bytes_per_second, bench)
        if bench.peer:
            contenders["peer"] = partial(bench.peer.microseconds_for_d_hat, precision)
        found = bench.in_turns(contenders)
        for label in (one, twelve):
            peer = (f"{found['peer']:.3f} µs", f"{found['peer'] / found[label]:.2f} ×") if bench.peer else ()
            show(label, f"{found[label]:.3f} µs", *peer)
        moved = 1e6 * _REALS * even_odd.minus_inverse.itemsize / found[one]
        shares = f"{moved / 1e9:.1f} GB/s", f"of {found['bandwidth'] / 1e9:.1f} GB/s"
        show(f"{name}, traffic and bandwidth", *shares, f"{moved / found['bandwidth']:.0%}")


def avx2(bench: Bench) -> None:
    """`cstardb bench dirac` with the code for a Haswell processor. These are always wall-clock times."""
    if "+avx2" not in compilation_target()[2].split(","):
        show("this processor has no AVX2")
        return
    forced = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    show("right-hand sides", "double", "single")
    for rhs in ("1", "12"):
        command = [*CSTARDB, "bench", "dirac", "--size", ",".join(map(str, SIZE)), "--rhs", rhs, "--json"]
        found = json.loads(subprocess.check_output(command, env=forced))
        show(rhs, f"{found['double_us']:.3f} µs", f"{found['single_us']:.3f} µs")


def scaling(bench: Bench) -> None:
    """D̂ on two ranks with 16⁴ doubled sites each. Target: a split has 90% of the throughput of separate lattices."""
    show("", "separate", "split", "throughput")
    found = bench.probe("two_ranks", SIZE, 15 * bench.rounds, launcher=[*find_launcher(), "-n", "2"])
    for name, (separate, split) in found.items():
        show(name, f"{separate:.3f} µs", f"{split:.3f} µs", f"{separate / split:.0%}")


def solver(bench: Bench) -> None:
    """Q̂²·x = η to 1e-10 on 16⁴ doubled sites of a rough field. Target: mixed precision is 1.6 times as fast."""
    even_odd = EvenOdd(Dirac(rough_field(SIZE, 3, 0.15), UP), mass=-0.2)
    space, normal = even_odd.space, squared(even_odd.space, even_odd.q_hat)
    source, calls = space.gaussian(Noise(("solver",))), []
    conjugate_gradient(space, lambda out, x: calls.append(normal(out, x)), source, 1e-10, 100_000)
    plain = partial(conjugate_gradient, space, normal, source, 1e-10, 100_000)
    mixed = partial(even_odd.solve_squared, source, 0.0, 1e-10, 100_000)
    found = bench.in_turns({"plain": partial(bench.timed, plain), "mixed": partial(bench.timed, mixed)})
    show("", "double", "mixed", "ratio")
    figures = f"{found['plain']:.2f} s", f"{found['mixed']:.2f} s", f"{found['plain'] / found['mixed']:.2f} ×"
    show(f"{len(calls)} iterations in double precision", *figures)
    for_each = 1e6 / (len(calls) * 2 * math.prod(SIZE))
    show("for each of these and each site", *(f"{for_each * seconds:.3f} µs" for seconds in found.values()))


def volume(bench: Bench) -> None:
    """One application of D̂ on 16⁴ doubled sites and on ten times as many. Target: about ten times the cost."""
    small, large = (bench.probe("operator", size) for size in (SIZE, TENFOLD))
    times = [2e-3 * math.prod(size) * x["microseconds"] for size, x in ((SIZE, small), (TENFOLD, large))]
    show("time", *(f"{x:.1f} ms" for x in times), f"{times[1] / times[0]:.1f} ×")
    sizes = small["bytes"] / 2**20, large["bytes"] / 2**20
    show("memory, without the program's", *(f"{x:.0f} MiB" for x in sizes), f"{sizes[1] / sizes[0]:.1f} ×")


def _bytes_per_second(bench: Bench) -> float:
    """What one core reads in a scalar product of 1 GiB."""
    x, y = aligned_zeros((2, 2**26), "float64")
    x[:] = y[:] = 1
    dot = partial(real_dot.compiled(widest()), x, y, x.size // widest().width)
    return 2 * x.nbytes / min(bench.timed(dot) for _ in range(5))


PARTS = (operator, avx2, scaling, solver, volume)
