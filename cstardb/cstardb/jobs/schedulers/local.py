"""Runs a job folder under mpiexec on this machine."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import BinaryIO

import psutil

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers import logs, open_mpi, processes
from cstardb.jobs.schedulers.base import Attempt, Memory, NotSubmittedError, Scheduler, Status
from cstardb.jobs.schedulers.processes import worker_environment
from cstardb.jobs.schedulers.script import EXPORT_ALL, WORKER, shell_script
from cstardb_compute.schema.job import JobFolder
from cstardb_compute.schema.program import Resources

__all__ = ["Local", "bundled_mpiexec", "find_launcher", "start_ranks", "worker_environment"]

LAUNCHER_VARIABLE = "CSTARDB_MPIEXEC"


def bundled_mpiexec() -> str | None:
    """The one installed beside Python, which belongs to the MPI that mpi4py loads."""
    return shutil.which("mpiexec", path=sysconfig.get_path("scripts"))


def find_launcher(is_for_program: bool = False) -> list[str]:
    """CSTARDB_MPIEXEC, then the mpiexec beside Python, then that on the PATH. A user's program prefers the last."""
    if words := shlex.split(os.environ.get(LAUNCHER_VARIABLE, "")):
        if found := shutil.which(words[0]):
            return [str(Path(found).absolute()), *words[1:]]
        raise CstardbError(f"{LAUNCHER_VARIABLE} names {words[0]!r}, which is not a program")
    known = [bundled_mpiexec(), shutil.which("mpiexec")]
    if found := next(filter(None, known[::-1] if is_for_program else known), None):
        return [found]
    raise CstardbError(
        "jobs need MPI, and there is no mpiexec: load your site's MPI, or run `pip install mpich`"
    )


class Local(Scheduler):
    is_watched = True
    _child: subprocess.Popen[bytes] | None = None

    def memory(self) -> Memory:
        return Memory("this machine", psutil.virtual_memory().total)

    def sharing_memory(self, ranks: int) -> int:
        # Another launcher may well use other machines.
        return 1 if os.environ.get(LAUNCHER_VARIABLE) or os.environ.get("SLURM_JOB_ID") else ranks

    def script(self, attempt: Attempt) -> str:
        command = _command(attempt.ranks, attempt.folder, attempt.placement.program)
        return shell_script([], self.site, f"exec {shlex.join(command)}")

    def submit(self, attempt: Attempt) -> Status:
        try:
            with attempt.log_file().open("ab") as log:
                self._child = start_ranks(attempt.ranks, attempt.folder, log, attempt.placement.program)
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
        ending = (
            f"{'the job' if placement.program else 'mpiexec'} ended with status {self._child.returncode}"
            if self._child
            else "the ranks stopped"
        )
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


def start_ranks(
    ranks: int, folder: JobFolder, log: BinaryIO, program: Resources | None = None
) -> subprocess.Popen[bytes]:
    environment = worker_environment() | EXPORT_ALL
    if launcher := _launcher(program):
        environment |= open_mpi.unbinding_variables(launcher, os.environ)
    command = _command(ranks, folder, program)
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)


def _launcher(program: Resources | None) -> list[str]:
    return find_launcher(program is not None) if program is None or program.needs_launcher else []


def _command(ranks: int, folder: JobFolder, program: Resources | None) -> list[str]:
    launcher, worker = _launcher(program), [sys.executable, *WORKER, "--ranks", str(ranks)]
    if program is None:
        return [*launcher, "-n", str(ranks), *worker, str(folder.path)]
    words = [*launcher, "-n", "{ranks}"] if launcher else []
    return [*worker, "--program", *(f"--launcher={word}" for word in words), str(folder.path)]


def _ranks(attempt: Attempt) -> list[psutil.Process]:
    """With their mpiexec."""
    return processes.with_arguments(WORKER[-1], str(attempt.folder.path))
