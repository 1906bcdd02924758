"""The exceptions of the public API."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from cstardb.text.notation import and_more

if TYPE_CHECKING:
    from cstardb.records.ensembles import Registration
    from cstardb.records.jobs import JobInfo

_MOST_LINES = 20


class CstardbError(Exception):
    """A refusal or a failure. The message gives the cause and is meant for the user."""

    def __str__(self) -> str:
        # A message repeats what was typed, which may be a word without end.
        return re.sub(r"(?<!\S)(\S{100})\S{5000,}", r"\1…", super().__str__())


class FilesRefusedError(CstardbError):
    """Some files were refused, each with one line of the message. The others are stored.

    `.registration` says what became of each.
    """

    def __init__(self, registration: Registration) -> None:
        super().__init__("\n".join(registration.refused))
        self.registration = registration


class JobFailedError(CstardbError):
    """A job ended with unfinished tasks. The results of the others are stored, and `.job` describes it."""

    def __init__(self, job: JobInfo) -> None:
        from cstardb_compute.schema.job import NOT_REACHED

        lines = [f"job {job.id} {job.state}: {job.message}"]
        failed = [
            f"  {task.label}: {task.message}"
            for task in job.tasks
            if task.state == "failed" and task.message != NOT_REACHED
        ]
        lines += failed[:_MOST_LINES]
        if further := len(failed[_MOST_LINES:]):
            lines.append(f"  {and_more(further)}; see `cstardb job show {job.id}`")
        super().__init__("\n".join(lines))
        self.job = job
