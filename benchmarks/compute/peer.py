"""Runs openQCD's programs in the current folder, and reads their logs."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

_PROGRAMS = {"time1": "devel/dirac", "time2": "devel/dirac", "ms3": "main", "check4": "devel/dfl"}
_BUILD = ("16x16x16x16 lattice", "1x1x1x1 MPI process grid", "1 OpenMP thread")
_FLOW_INPUT = """
[Run name]
name {run}
[Log and data directories]
log_dir .
dat_dir .
[Configurations]
type e
cnfg_dir .
first 1
last 1
step 1
[Boundary conditions]
type 3
[Wilson flow]
integrator RK3
eps {step}
ntot {steps}
dnms {every}
"""
_SOLVER_INPUT = """
[Run name]
name {run}
[Configurations]
type e
cnfg_dir {folder}
first {number}
last {number}
step 1
[Lattice parameters]
kappa {kappa}
isw 0
csw 1.769
[Boundary conditions]
type 3
theta 0 0 0
[SAP]
bs 4 4 4 4
isolv 1
nmr 4
ncy 5
[Deflation subspace]
bs 4 4 4 4
Ns 24
[Deflation subspace generation]
kappa 0.1350
mu 0.005
ninv 8
nmr 4
ncy 4
[Deflation projection]
nkv 16
nmx 128
res 0.01
nmx_gcr 24
res_gcr 0.1
[GCR]
mu 0
eoflg 1
nkv 16
nmx 128
istop 0
res 1e-10
"""


class Peer:
    """openQCD's tree, or a folder with time1, time2, ms3 and check4, built for 16⁴, one process and one thread."""

    def __init__(self, folder: Path, uses_cpu_time: bool) -> None:
        self._folder, self._uses_cpu_time = folder, uses_cpu_time

    def microseconds_for_d_hat(self, precision: str) -> float:
        name = "time2" if precision == "float64" else "time1"
        log, busy = self._run(name, ["-bc", "3"], Path(f"{name}.log"), "Using AVX and FMA3")
        return busy * float(re.findall(r"Dwhat\w*\(\):\s+(\S+) micro sec", log)[0])

    def flow(self, run: str, step: float, steps: int, every: int) -> tuple[float, float]:
        """The seconds for the file <run>n1, and its clover action at the end."""
        for earlier in Path().glob(f"{run}.ms3.*"):
            earlier.unlink()
        Path("ms3.in").write_text(_FLOW_INPUT.format(run=run, step=step, steps=steps, every=every))
        log, busy = self._run("ms3", ["-i", "ms3.in"], Path(f"{run}.ms3.log"))
        seconds, action = re.findall(r"fully processed in (\S+) sec", log), re.findall(r"Yact = (\S+),", log)
        return busy * float(seconds[0]), float(action[-1])

    def solve(self, field: Path, kappa: float) -> dict[str, float]:
        """The deflated solver. Its log has no time for the set-up, so that is the run less its two solves."""
        run, _, number = field.name.rpartition("n")
        Path("check4.in").write_text(
            _SOLVER_INPUT.format(run=run, folder=field.parent, number=number, kappa=kappa)
        )
        start = time.perf_counter()
        log, busy = self._run("check4", [], Path("check4.log"))
        seconds, solve = time.perf_counter() - start, float(re.findall(r"Time = (\S+) sec", log)[0])
        (iterations,), (residual,) = (
            re.findall(r"\nifail = 0, status = (\d+)", log),
            re.findall(r", check = (\S+)", log),
        )
        figures = busy * (seconds - 2 * solve), busy * solve, int(iterations), float(residual)
        return dict(zip(("setup_s", "solve_s", "iterations", "residual"), figures, strict=True))

    def _program(self, name: str) -> Path:
        places = self._folder / name, self._folder / _PROGRAMS[name] / name
        found = [path for path in places if os.access(path, os.X_OK)]
        return found[0] if found else sys.exit(f"{self._folder} holds no program {name}")

    def _run(self, name: str, arguments: list[str], log_file: Path, *expected: str) -> tuple[str, float]:
        """The log, and the factor from the wall-clock times in it to those wanted."""
        start, before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run([self._program(name), *arguments], check=True)
        busy = (sum(os.times()[2:4]) - before) / (time.perf_counter() - start)
        log = log_file.read_text()
        for words in (*_BUILD, *expected):
            if words not in log:
                sys.exit(f"{self._program(name)} was built otherwise: its log does not say {words!r}")
        return log, busy if self._uses_cpu_time else 1.0
