"""Runs openQCD's programs in the current folder, and reads their logs."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

_PROGRAMS = {"time1": "devel/dirac", "time2": "devel/dirac", "ms3": "main"}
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


class Peer:
    """openQCD's tree, or a folder with its time1, time2 and ms3, built for 16⁴ on one process and one thread."""

    def __init__(self, folder: Path, uses_cpu_time: bool) -> None:
        self._uses_cpu_time, self._programs = uses_cpu_time, {}
        for name, home in _PROGRAMS.items():
            found = [path for path in (folder / name, folder / home / name) if os.access(path, os.X_OK)]
            self._programs[name] = found[0] if found else sys.exit(f"{folder} holds no program {name}")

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

    def _run(self, name: str, arguments: list[str], log_file: Path, *expected: str) -> tuple[str, float]:
        """The log, and the factor from the wall-clock times in it to those wanted."""
        start, before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run([self._programs[name], *arguments], check=True)
        busy = (sum(os.times()[2:4]) - before) / (time.perf_counter() - start)
        log = log_file.read_text()
        for words in (*_BUILD, *expected):
            if words not in log:
                sys.exit(f"{self._programs[name]} was built otherwise: its log does not say {words!r}")
        return log, busy if self._uses_cpu_time else 1.0
