"""One run through a job folder: what is left to do, which team takes it, and whether there is time.

A team takes a series by making a file that does not exist yet. That needs no answer from another rank, which
may be inside a kernel for an hour. Each run has its own folder of such files, so a killed run holds nothing back.
"""

import math
import os
import re
import shutil
import subprocess
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from cstardb_compute.errors import FormatError
from cstardb_compute.schema.job import OUT_OF_TIME, Job, JobFolder, Result, Task, in_series

_RECENT_TASKS, _FEWEST_TO_GIVE_UP = 50, 3
_MARGIN, _MARGIN_SECONDS = 1.1, 2
_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Orders:
    folder: Path
    configs_dirs: Sequence[Path] = ()
    """Where this site keeps the configuration files."""
    part: int = 1
    parts: int = 1
    """The elements of a job array take the tasks in turn."""
    ranks: int | None = None
    """How many the launcher was asked for."""


class Rest(NamedTuple):
    """What is left of a series, and the output that it goes on from."""

    tasks: list[Task]
    output: object


@dataclass(frozen=True)
class TaskQueue:
    """Planned in one place, since the teams may see the folder at different moments."""

    folder: JobFolder
    part: int
    series: list[Rest]
    durations: list[float]
    """Of tasks that earlier runs have done."""
    seconds_left: float
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def plan(cls, job: Job, orders: Orders) -> Self:
        folder, series, durations = JobFolder(orders.folder), [], []
        for tasks in in_series(job.tasks)[orders.part - 1 :: orders.parts]:
            done: list[Result] = []
            while len(done) < len(tasks) and (result := folder.answer(job, tasks[len(done)])):
                done.append(result)
            durations += [result.seconds for result in done]
            if rest := tasks[len(done) :]:
                series.append(Rest(rest, done[-1].output if done else None))
        # What has failed before must not use up the time of the others.
        tried = folder.finished_tasks()
        series.sort(key=lambda rest: rest.tasks[0].number in tried)
        return cls(folder, orders.part, series, durations, seconds_left())

    @property
    def claims(self) -> Path:
        return self.folder.mark("claims", self.name)

    def close(self, attempted: int) -> None:
        """Once all teams have stopped."""
        shutil.rmtree(self.claims, ignore_errors=True)
        if attempted < sum(len(rest.tasks) for rest in self.series):
            self.folder.mark("late", self.part).touch()
            print(OUT_OF_TIME, flush=True)


class Turns:
    """One team's way through the queue."""

    def __init__(self, queue: TaskQueue, team: int, teams: int) -> None:
        self._queue, self._team, self._teams = queue, team, teams
        self._durations, self._deadline = list(queue.durations), time.monotonic() + queue.seconds_left
        self.attempted = 0

    def __iter__(self) -> Iterator[Rest]:
        series = self._queue.series
        for position in (self._team, *range(self._teams, len(series))):
            if position >= len(series) or not self.has_time():
                return
            if position == self._team or self._claim(position):
                yield series[position]

    def has_time(self) -> bool:
        """For a task that is as slow as three quarters of the recent ones, at most."""
        if not self._durations or self._deadline == math.inf:
            return True
        recent = sorted(self._durations[-_RECENT_TASKS:])
        needed = _MARGIN * recent[3 * (len(recent) - 1) // 4] + _MARGIN_SECONDS
        if (
            not self.attempted
        ):  # A run that starts nothing gets nowhere, so this task has only to stand a chance.
            needed = recent[0] if len(recent) >= _FEWEST_TO_GIVE_UP else 0
        if time.monotonic() + needed > self._deadline and math.isfinite(left := seconds_left()):
            self._deadline = time.monotonic() + left  # The limit may have been raised.
        return time.monotonic() + needed <= self._deadline

    def count(self, result: Result, is_typical: bool = True) -> None:
        self.attempted += 1
        self._durations += [result.seconds] * (is_typical and result.error is None)

    def report(self, task: Task, result: Result) -> None:
        folder = self._queue.folder
        folder.write_result(result)
        if result.error is None:
            folder.mark("idle", self._queue.part).unlink(missing_ok=True)
        outcome = f"failed: {result.error}" if result.error else f"done in {result.seconds:.1f} s"
        print(f"{task.label}: {outcome}\n", end="", flush=True)

    def _claim(self, position: int) -> bool:
        if self._teams == 1:
            return True
        file = self._queue.claims / str(position)
        try:
            file.parent.mkdir(exist_ok=True)
            file.touch(exist_ok=False)
        except FileExistsError:
            return False
        except OSError as error:
            raise FormatError(f"{file}: cannot be written: {error.strerror}") from None
        return True


def seconds_left() -> float:
    """How long the Slurm job of this process may still run. Infinite outside Slurm, and if it does not say."""
    variables = os.environ
    if not (job := variables.get("SLURM_JOB_ID")):
        return math.inf
    # The number of one element is also that of its whole array.
    if element := variables.get("SLURM_ARRAY_TASK_ID"):
        job = f"{variables.get('SLURM_ARRAY_JOB_ID')}_{element}"
    with suppress(OSError, subprocess.SubprocessError):
        said = subprocess.run(
            ["squeue", "--noheader", "--all", "--local", f"--jobs={job}", "--format=%L"],
            env={name: text for name, text in variables.items() if not name.startswith("SQUEUE_")},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
        ).stdout
        if left := re.search(r"(?m)^(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)$", said):
            return sum(
                int(n or 0) * unit for n, unit in zip(left.groups(), (86400, 3600, 60, 1), strict=True)
            )
    # A container may lack squeue. Slurm sets this since 23.02, but does not follow a change of the limit.
    end = variables.get("SLURM_JOB_END_TIME", "")
    return int(end) - time.time() if end.isdecimal() else math.inf
