"""Runs a job folder under mpiexec on this machine."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import psutil

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers import logs, open_mpi, processes
from cstardb.jobs.schedulers.base import Attempt, Memory, NotSubmittedError, Scheduler, Status
from cstardb.jobs.schedulers.processes import worker_environment
from cstardb.jobs.schedulers.script import EXPORT_ALL, WORKER, shell_script

__all__ = ["Local", "bundled_mpiexec", "find_launcher", "worker_environment"]

LAUNCHER_VARIABLE = "CSTARDB_MPIEXEC"


def bundled_mpiexec() -> str | None:
    """The one installed beside Python, which belongs to the MPI that mpi4py loads."""
    return shutil.which("mpiexec", path=sysconfig.get_path("scripts"))


def find_launcher() -> list[str]:
    """CSTARDB_MPIEXEC, then the mpiexec installed beside Python, then the one on the PATH."""
    if words := shlex.split(os.environ.get(LAUNCHER_VARIABLE, "")):
        if found := shutil.which(words[0]):
            return [str(Path(found).absolute()), *words[1:]]
        raise CstardbError(f"{LAUNCHER_VARIABLE} names {words[0]!r}, which is not a program")
    if found := bundled_mpiexec() or shutil.which("mpiexec"):
        return [found]
    raise CstardbError(
        "jobs need MPI, and there is no mpiexec: load your site's MPI, or run `pip install mpich`"
    )


class Local(Scheduler):
    is_watched = True
    _child: subprocess.Popen[bytes] | None = None

    def connect(self) -> None:
        find_launcher()

    def memory(self) -> Memory:
        return Memory("this machine", psutil.virtual_memory().total)

    def sharing_memory(self, ranks: int) -> int:
        # Another launcher may well use other machines.
        return 1 if os.environ.get(LAUNCHER_VARIABLE) or os.environ.get("SLURM_JOB_ID") else ranks

    def script(self, attempt: Attempt) -> str:
        return shell_script([], self.site, f"exec {shlex.join(_command(attempt))}")

    def submit(self, attempt: Attempt) -> Status:
        unbound = open_mpi.unbinding_variables(find_launcher(), os.environ)
        try:
            with attempt.log_file().open("ab") as log:
                self._child = subprocess.Popen(
                    _command(attempt),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=worker_environment() | EXPORT_ALL | unbound,
                )
        except OSError as error:
            raise NotSubmittedError(f"cannot start the ranks: {error.filename}: {error.strerror}") from None
        return Status("running", backend_id=processes.identify(self._child.pid))

    def status(self, attempt: Attempt) -> Status:
        placement = attempt.placement
        if not placement.is_on_this_host:
            return Status("elsewhere", f"it runs on {placement.host}, and only that machine can follow it")
        if self._child and self._child.poll() is None:
            return Status("running")
        # Asked first: a launcher that dies after this has either started the ranks or never will.
        is_starting = not (self._child or attempt.backend_id) and placement.may_be_submitting
        if (attempt.backend_id and processes.is_alive(attempt.backend_id)) or _ranks(attempt):
            return Status("running")
        if is_starting:
            return Status("queued")
        if not placement.is_of_this_user:
            return Status("elsewhere", "it is another user's, whose processes may be hidden")
        ending = f"mpiexec ended with status {self._child.returncode}" if self._child else "the ranks stopped"
        return Status("stopped", logs.cause_of_death(attempt.log_files, ending))

    def cancel(self, attempt: Attempt) -> Status:
        if attempt.placement.is_on_this_host:
            try:
                processes.stop(_ranks(attempt))
            except psutil.AccessDenied:
                return Status("elsewhere", "its processes are another user's")
        if self._child:  # A wrapper in CSTARDB_MPIEXEC need not show its arguments.
            self._child.kill()
            self._child.wait()
        return self.status(attempt)


def _command(attempt: Attempt) -> list[str]:
    ranks, folder = str(attempt.ranks), str(attempt.folder.path)
    return [*find_launcher(), "-n", ranks, sys.executable, *WORKER, "--ranks", ranks, folder]


def _ranks(attempt: Attempt) -> list[psutil.Process]:
    """With their mpiexec."""
    return processes.with_arguments(WORKER[-1], str(attempt.folder.path))
