"""Runs a job folder under mpiexec on this machine."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import psutil

from cstardb.database import URL_VARIABLE
from cstardb.errors import CstardbError
from cstardb_compute.schema.job import FATAL_PREFIX, JobFolder

LAUNCHER_VARIABLE = "CSTARDB_MPIEXEC"

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SECRETS = (URL_VARIABLE, "PGPASSWORD")
_GRACE_SECONDS = 10
_KILLED = re.compile(r"EXIT STRING: (.+)|exited on (signal .+)")


def find_launcher() -> list[str]:
    """CSTARDB_MPIEXEC, then the mpiexec installed beside Python, then the one on the PATH."""
    if words := shlex.split(os.environ.get(LAUNCHER_VARIABLE, "")):
        if found := shutil.which(words[0]):
            return [str(Path(found).absolute()), *words[1:]]
        raise CstardbError(f"{LAUNCHER_VARIABLE} names {words[0]!r}, which is not a program")
    if found := shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec"):
        return [found]
    raise CstardbError(
        "jobs need MPI, and there is no mpiexec: load your site's MPI, or run `pip install mpich`"
    )


def worker_environment() -> dict[str, str]:
    """Ranks share the cores, and have no business with the database."""
    return _ONE_THREAD | {name: value for name, value in os.environ.items() if name not in _SECRETS}


def start(launcher: list[str], folder: JobFolder, ranks: int) -> subprocess.Popen[bytes]:
    command = [*launcher, "-n", str(ranks), sys.executable, "-P", "-m", "cstardb_compute", str(folder.path)]
    with folder.log_file.open("ab") as log:
        return subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=worker_environment()
        )


def stop(process: subprocess.Popen[bytes]) -> None:
    """mpiexec passes the signal on to its ranks."""
    process.terminate()
    try:
        process.wait(_GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def identify(pid: int) -> str:
    """Names one process for good: process ids alone are reused."""
    return f"{pid}@{psutil.Process(pid).create_time():.0f}"


def is_alive(identity: str) -> bool:
    pid, started = identity.split("@")
    try:
        process = psutil.Process(int(pid))
        is_same = abs(process.create_time() - float(started)) < 5
        return bool(is_same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def cause_of_death(folder: JobFolder, exit_status: int | None) -> str:
    """Why the ranks stopped early, as far as the log tells."""
    try:
        lines = folder.log_file.read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    if fatal := [line.partition(FATAL_PREFIX)[2] for line in lines if FATAL_PREFIX in line]:
        return fatal[0]
    if killed := [match for line in lines if (match := _KILLED.search(line))]:
        return f"a rank died: {killed[0][1] or killed[0][2]}"
    errors = [line.strip() for line in lines if re.match(r"\w+Error\b", line)] or [
        x.strip() for x in lines if x.strip()
    ]
    status = "the ranks stopped" if exit_status is None else f"mpiexec ended with status {exit_status}"
    return f"{status}: {errors[-1]}" if errors else status
