"""Runs a job folder under mpiexec on this machine, and finds and stops its processes."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import psutil

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers import logs
from cstardb.jobs.schedulers.base import (
    EXPORT_ALL,
    WITHOUT_MPI,
    WORKER,
    Attempt,
    Memory,
    NotSubmittedError,
    Placement,
    Scheduler,
    Status,
)
from cstardb.storage.database import may_hold_password
from cstardb_compute.schema.environment import ONE_THREAD, Resources
from cstardb_compute.schema.job import JobFolder

LAUNCHER_VARIABLE = "CSTARDB_MPIEXEC"

_GRACE_SECONDS = 10
# Longer than any submission takes, with room for clocks that disagree.
_SUBMISSION_SECONDS = 600

# For Open MPI 5, and for 4 and older. Any other MPI ignores them.
_UNBOUND = {"PRTE_MCA_hwloc_default_binding_policy": "none", "OMPI_MCA_hwloc_base_binding_policy": "none"}
_BATCH_JOB = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE")
# A policy of ":oversubscribe" alone places nothing.
_PLACES_RANKS = re.compile(
    r"(bind-?to|binding_policy)[\s=]+(?!none)\w|(map-?by|mapping_policy)[\s=]+\w|\bpe=|pe-list"
    r"|cpu[-_](set|list)|rank_?file|(host|machine)file|\s-(H|-?host)\s",
    re.IGNORECASE,
)


def bundled_mpiexec() -> str | None:
    """The one installed beside Python, which belongs to the MPI that mpi4py loads."""
    return shutil.which("mpiexec", path=sysconfig.get_path("scripts"))


def find_launcher(is_for_task: bool = False) -> list[str]:
    """CSTARDB_MPIEXEC, the mpiexec beside Python, or that on the PATH. A task's own processes prefer the last."""
    if words := shlex.split(os.environ.get(LAUNCHER_VARIABLE, "")):
        if found := shutil.which(words[0]):
            return [str(Path(found).absolute()), *words[1:]]
        raise CstardbError(f"{LAUNCHER_VARIABLE} names {words[0]!r}, which is not a program")
    known = [bundled_mpiexec(), shutil.which("mpiexec")]
    if found := next(filter(None, known[::-1] if is_for_task else known), None):
        return [found]
    raise CstardbError(
        "jobs need MPI, and there is no mpiexec: load your site's MPI, or run `pip install mpich`"
    )


class Local(Scheduler):
    name = "local"
    is_watched = True
    _child: subprocess.Popen[bytes] | None = None

    def memory(self) -> Memory:
        return Memory("this machine", psutil.virtual_memory().total)

    def sharing_memory(self, ranks: int) -> int:
        # Another launcher may well use other machines.
        return 1 if os.environ.get(LAUNCHER_VARIABLE) or os.environ.get("SLURM_JOB_ID") else ranks

    def script(self, attempt: Attempt) -> str:
        command = _command(attempt.ranks, attempt.folder, attempt.placement.resources)
        return self._shell_script([], f"exec {shlex.join(command)}")

    def submit(self, attempt: Attempt) -> Status:
        try:
            with attempt.log_file().open("ab") as log:
                self._child = start_ranks(attempt.ranks, attempt.folder, log, attempt.placement.resources)
        except OSError as error:
            raise NotSubmittedError(f"cannot start the ranks: {error.filename}: {error.strerror}") from None
        return Status("running", backend_id=identify(self._child.pid))

    def status(self, attempt: Attempt) -> Status:
        placement = attempt.placement
        if not placement.is_on_this_host:
            return Status("elsewhere", f"it runs on {placement.host}, and only that machine can follow it")
        if self._child and self._child.poll() is None:
            return Status("running")
        # Asked first: a launcher that dies after this has either started the ranks or never will.
        is_starting = not (self._child or attempt.backend_id) and may_be_submitting(placement)
        if (attempt.backend_id and is_alive(attempt.backend_id)) or _ranks(attempt):
            return Status("running")
        if is_starting:
            return Status("queued")
        if not placement.is_of_this_user:
            return Status("elsewhere", "it is another user's, whose processes may be hidden")
        ending = (
            f"{'the job' if placement.resources else 'mpiexec'} ended with status {self._child.returncode}"
            if self._child
            else "the ranks stopped"
        )
        return Status("stopped", logs.cause_of_death(attempt.log_files, ending))

    def cancel(self, attempt: Attempt) -> Status:
        if attempt.placement.is_on_this_host:
            try:
                _stop(_ranks(attempt))
            except psutil.AccessDenied:
                return Status("elsewhere", "its processes are another user's")
        if self._child:  # A wrapper in CSTARDB_MPIEXEC need not show its arguments.
            self._child.kill()
            self._child.wait()
        return self.status(attempt)


def start_ranks(
    ranks: int, folder: JobFolder, log: BinaryIO, resources: Resources | None = None
) -> subprocess.Popen[bytes]:
    environment = worker_environment() | EXPORT_ALL
    if launcher := _launcher(resources):
        environment |= _unbinding_variables(launcher, os.environ)
    command = _command(ranks, folder, resources)
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)


def _launcher(resources: Resources | None) -> list[str]:
    return find_launcher(resources is not None) if resources is None or resources.needs_launcher else []


def _command(ranks: int, folder: JobFolder, resources: Resources | None) -> list[str]:
    launcher, worker = _launcher(resources), [sys.executable, *WORKER, "--ranks", str(ranks)]
    if resources is None:
        return [*launcher, "-n", str(ranks), *worker, str(folder.path)]
    words = [*launcher, "-n", "{ranks}"] if launcher else []
    return [*worker, WITHOUT_MPI, *(f"--launcher={word}" for word in words), str(folder.path)]


def _ranks(attempt: Attempt) -> list[psutil.Process]:
    """With their mpiexec."""
    return with_arguments(WORKER[-1], str(attempt.folder.path))


def _unbinding_variables(launcher: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
    """Open MPI binds the ranks of every job to the first cores, however many other jobs are there already.

    That is right in a batch job, which has its cores to itself, and where someone has said where ranks go.
    """
    is_chosen = any(_PLACES_RANKS.search(setting) for setting in _open_mpi_settings(launcher, environment))
    return {} if is_chosen or any(map(environment.get, _BATCH_JOB)) else _UNBOUND


def _open_mpi_settings(launcher: Sequence[str], environment: Mapping[str, str]) -> Iterator[str]:
    yield " ".join(["", *launcher[1:], ""])
    yield from (
        f"{name}={value}" for name, value in environment.items() if re.match("(OMPI|PRTE)_MCA_", name)
    )
    home, installed = Path(environment.get("HOME", "/")), Path(launcher[0]).resolve().parent.parent
    for name in ("openmpi", "prte"):
        of_site = (folder / f"{name}-mca-params.conf" for folder in (installed / "etc", Path("/etc", name)))
        for file in (home / f".{name}" / "mca-params.conf", *of_site):
            with suppress(OSError):
                yield re.sub("#.*", "", file.read_text(errors="replace"))


def worker_environment() -> dict[str, str]:
    """Ranks share the cores, and have no business with the database, under whatever name its URL is kept."""
    return ONE_THREAD | {k: v for k, v in os.environ.items() if not may_hold_password(f"{k}={v}")}


def identify(pid: int) -> str:
    """Names one process for good: process ids alone are reused."""
    return f"{pid}@{psutil.Process(pid).create_time():.0f}"


def is_alive(identity: str) -> bool:
    pid, started = identity.split("@")
    try:
        process = psutil.Process(int(pid))
        return bool(abs(process.create_time() - float(started)) < 5 and _runs(process))
    except (psutil.NoSuchProcess, psutil.AccessDenied):
        return False


def may_be_submitting(placement: Placement) -> bool:
    if placement.is_on_this_host and placement.launcher and not is_alive(placement.launcher):
        return False
    return time.time() < placement.since + _SUBMISSION_SECONDS


def with_arguments(*arguments: str) -> list[psutil.Process]:
    """Finds what a command started even if it was killed before it could note the process id."""
    found = []
    for pid in psutil.pids():
        with suppress(psutil.Error):
            if set(arguments) <= set((process := psutil.Process(pid)).cmdline()):
                found.append(process)
    return found


def _stop(targets: Sequence[psutil.Process]) -> None:
    """Ask them to end, then insist."""
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for process in targets:
            with suppress(psutil.NoSuchProcess):
                end(process)
        deadline = time.monotonic() + _GRACE_SECONDS
        while (targets := list(filter(_runs, targets))) and time.monotonic() < deadline:
            time.sleep(0.05)


def _runs(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
