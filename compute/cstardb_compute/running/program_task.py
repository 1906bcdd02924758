"""One run of the user's program: its folder, its inputs, and the record of what happened."""

import hashlib
import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import BinaryIO

import msgspec

from cstardb_compute.errors import ComputeError, FormatError
from cstardb_compute.running.task_queue import Orders
from cstardb_compute.schema.environment import ONE_THREAD, as_shared_step
from cstardb_compute.schema.job import Job, Task
from cstardb_compute.schema.program import (
    COPIES,
    LINKS,
    LOG,
    Program,
    ProgramFile,
    ProgramOutput,
    ProgramRequest,
    filled,
    placeholders,
    with_log,
)

# A launcher needs this to take its ranks on other nodes with it.
_GRACE_SECONDS = 5
_LOG_LINES, _LOG_BYTES = 8, 1500
# openQCD multiplies it by the number of ranks, and the product must fit 31 bits.
_LARGEST_SEED = 100_000


class Children:
    """Runs programs so that none outlives its time or its job, with whatever it has started."""

    def __init__(self) -> None:
        self.is_stopping = threading.Event()
        self._wakers: set[threading.Event] = set()

    def stop(self) -> None:
        self.is_stopping.set()
        for waker in list(self._wakers):
            waker.set()

    def run(
        self,
        command: Sequence[str],
        folder: Path,
        environment: Mapping[str, str],
        log: BinaryIO,
        seconds: float | None,
    ) -> int | None:
        """The exit status, which is negative for a signal. None if it had to be stopped."""
        child = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        # Popen's own wait with a limit polls, which would add up to 50 ms to each run.
        self._wakers.add(waker := threading.Event())
        waiter = threading.Thread(target=_wait, args=(child, waker))
        waiter.start()
        if not self.is_stopping.is_set():
            waker.wait(seconds)
        self._wakers.discard(waker)
        status = child.returncode
        for number in (signal.SIGTERM, signal.SIGKILL):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, number)
            waiter.join(_GRACE_SECONDS)
        return status


def _wait(child: subprocess.Popen[bytes], waker: threading.Event) -> None:
    child.wait()
    waker.set()


@dataclass(frozen=True)
class Runner:
    job: Job
    program: Program
    orders: Orders
    launcher: Sequence[str]
    children: Children

    @property
    def _shares_the_job(self) -> bool:
        """Whether runs with a launcher go side by side."""
        each = self.program.resources.ranks
        return each is not None and (self.orders.ranks or each) > each

    def run(self, task: Task) -> ProgramOutput:
        try:
            return self._run(task)
        except OSError as error:
            raise ComputeError(f"{error.filename or self.orders.folder}: {error.strerror}") from None

    def _run(self, task: Task) -> ProgramOutput:
        assert task.field is not None
        program, request = self.program, msgspec.convert(task.request, ProgramRequest)
        copies = task.field.candidates(self.orders.configs_dirs)
        config = _first_intact(copies, task.field.sha256, "its checksum is not the registered one")
        before, folder = _stamp(config), self._new_folder(task)
        values = program.parameters | self._values(request, task.field.sha256, config, folder)
        inputs = {name: filled(template, values) for name, template in program.inputs.items()}
        command, executables = self._command(values)
        links = {file.name: self._find(file) for file in program.files}
        if any("run" in placeholders(text) for text in (*program.command, *program.inputs.values())):
            links[f"{LINKS}/{request.run_name}n{request.number}"] = config
        started_at = datetime.now(UTC).isoformat(timespec="seconds")
        status = self._execute(command, folder, inputs, links)
        end_of_log = _end_of_logs(folder)
        if cause := self._fault(status, folder):
            raise ComputeError(with_log(f"{folder}: {cause}", end_of_log))
        if _stamp(config) != before:
            raise ComputeError(f"{config}: it has changed while the program ran")
        files = (path for path in sorted(folder.rglob("*")) if path.is_file() and str(path).isprintable())
        return ProgramOutput(
            folder=str(folder.relative_to(self.orders.folder.absolute())),
            command=tuple(command),
            inputs=inputs,
            executables=executables,
            outputs={str(path.relative_to(folder)): _checksum(path) for path in files},
            started_at=started_at,
            exit_status=status or 0,
            end_of_log=end_of_log,
        )

    def _new_folder(self, task: Task) -> Path:
        """Never that of an earlier try, whose program may have outlived a killed job."""
        for attempt in count(1):
            folder = self.orders.folder.absolute() / "tasks" / f"{task.number}{f'.{attempt}' * (attempt > 1)}"
            with suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
        return folder

    def _values(self, request: ProgramRequest, sha256: str, config: Path, folder: Path) -> dict[str, str]:
        # One seed for all configurations would give them all the same noise.
        digest = hashlib.sha256(f"{self.job.seed} {sha256} {self.program.name}".encode()).hexdigest()
        values = {
            "config": config,
            "out": folder / self.program.output,
            "number": request.number,
            "replica": request.replica_name,
            "trajectory": request.trajectory,
            "seed": 1 + int(digest, 16) % _LARGEST_SEED,
            "run": request.run_name,
            "ensemble": self.job.ensemble,
            "ranks": self.program.resources.ranks or 1,
            "threads": self.program.resources.threads,
        }
        return {name: str(value) for name, value in values.items()}

    def _command(self, values: dict[str, str]) -> tuple[list[str], dict[str, str]]:
        """With the checksums of its programs, which include an interpreter."""
        found = {word: str(self._find(file)) for word, file in self.program.executables.items()}
        command = [found.get(word) or filled(word, values) for word in self.program.command]
        paths = [*found.values(), *filter(None, [shutil.which(command[0])])]
        if self.program.resources.needs_launcher:
            command[:0] = (word.replace("{ranks}", values["ranks"]) for word in self.launcher)
        if self._shares_the_job:
            command = as_shared_step(command)
        return command, {path: _remembered_checksum(Path(path)) for path in paths}

    def _find(self, file: ProgramFile) -> Path:
        copy = self.orders.folder / COPIES / file.name
        paths = [Path(file.path), *[copy] * copy.exists()]
        return _first_intact(paths, file.sha256, "it has changed since the job was launched")

    def _execute(
        self, command: list[str], folder: Path, inputs: dict[str, str], links: dict[str, Path]
    ) -> int | None:
        program = self.program
        for name in (*inputs, *links, program.output):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if program.reads == "run":
            (folder / program.output).mkdir(exist_ok=True)
        for name, text in inputs.items():
            (folder / name).write_text(text, "utf-8")
        environment = dict(os.environ)
        if (threads := program.resources.threads) > 1:
            environment |= dict.fromkeys((*ONE_THREAD, "SRUN_CPUS_PER_TASK"), str(threads))
        if self._shares_the_job and Path(command[0]).name != "srun":
            environment["SLURM_OVERLAP"] = (
                "1"  # mpiexec calls srun for its own helpers, which hold the whole job.
            )
        with ExitStack() as stack:
            for name, target in links.items():
                (folder / name).symlink_to(target)
                # Whoever carries the folder home must not take the configurations along.
                stack.callback((folder / name).unlink, missing_ok=True)
            log = stack.enter_context((folder / LOG).open("wb"))
            try:
                return self.children.run(command, folder, environment, log, program.resources.seconds)
            except OSError as error:
                hint = (
                    "; does a script begin with #! and an interpreter that exists?"
                    * Path(command[0]).is_file()
                )
                raise ComputeError(f"cannot start {command[0]}: {error.strerror}{hint}") from None

    def _fault(self, status: int | None, folder: Path) -> str | None:
        if status is None:
            return f"the program was stopped at its time limit of {self.program.resources.seconds} s"
        if status < 0:
            return f"the program was ended by signal {-status} ({signal.strsignal(-status)})"
        if status > 0:
            return f"the program ended with status {status}"
        if self.program.reads != "run" and not (folder / self.program.output).is_file():
            return f"the program has not written its output file, {self.program.output}"
        return None


def _end_of_logs(folder: Path) -> str:
    """Of what it printed, and of its newest own log, where openQCD says why it stops."""
    own = [path for pattern in ("*.log", "STARTUP_ERROR") for path in folder.rglob(pattern) if path.is_file()]
    logs = [folder / LOG, *sorted(own, key=lambda path: path.stat().st_mtime_ns)[-1:]]
    return "\n".join(filter(None, map(_end_of, logs)))


def _end_of(log: Path) -> str:
    with suppress(OSError), log.open("rb") as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - _LOG_BYTES))
        text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]", "", stream.read().decode(errors="replace"))
        lines = ("".join(x if x.isprintable() else " " for x in line).rstrip() for line in text.splitlines())
        return "\n".join([line for line in lines if line][-_LOG_LINES:])
    return ""


def _stamp(path: Path) -> tuple[int, ...]:
    """It changes with the contents."""
    found = path.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _remembered_checksum(path: Path) -> str:
    """For files that every task needs."""
    return _checksum_at(path, (*_stamp(path), path.stat().st_ctime_ns))


@lru_cache(256)
def _checksum_at(path: Path, _stamp: tuple[int, ...]) -> str:
    return _checksum(path)


def _first_intact(paths: Iterable[Path], sha256: str, otherwise: str) -> Path:
    faults = []
    for path in paths:
        try:
            if _remembered_checksum(path) == sha256:
                return path.absolute()
            faults.append(f"{path}: {otherwise}")
        except OSError as error:
            faults.append(f"{path}: cannot be read: {error.strerror}")
    raise FormatError("; ".join(faults))
