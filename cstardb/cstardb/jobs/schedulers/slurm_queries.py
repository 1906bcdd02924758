"""Calls Slurm's programs, and reads what they print."""

import os
import re
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers.base import Attempt
from cstardb.jobs.schedulers.processes import worker_environment

# Any other state, such as COMPLETING, SUSPENDED or one of a later Slurm, may still write results.
FAILURES = {
    "TIMEOUT": "the time limit was reached",
    "OUT_OF_MEMORY": "a node ran out of memory",
    "NODE_FAIL": "a node failed",
    "BOOT_FAIL": "a node did not boot",
    "DEADLINE": "the deadline has passed",
    "PREEMPTED": "another job took its nodes",
    "FAILED": None,
}
FINAL_STATES = {"COMPLETED", "CANCELLED", *FAILURES}
REVOKED = "REVOKED"
"""What a cluster of a federation says of a job that it has left to another, whether that has ended or not."""

CLUSTER_VARIABLES = ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")

_TIMEOUT_SECONDS = 120
# These would hide jobs from a query, change what a submission is, or send either to another cluster.
_INTERFERING = re.compile(
    r"(SQUEUE|SCANCEL|SINFO|SACCT)_|SBATCH_(ARRAY_INX|CLUSTERS|ERROR|WAIT)$|SLURM_CLUSTERS$"
)
# The exit statuses with which a site's wrapper reports a time limit or a signal.
_CUT_OFF = (124, *range(129, 160))
# How Slurm and the system say that a request or its answer was lost on the way.
_LOST = re.compile(
    r"timed? ?out|socket error|connection|unable to contact|(send|receive|shutdown) failure|broken pipe"
    r"|zero bytes|not connected|unexpected message|message length|header lengths|protocol authentication"
    r"|would block|shutting down|interrupted|unreachable|no route|file descriptor",
    re.IGNORECASE,
)


class SlurmError(CstardbError):
    """A program of Slurm's failed, or printed what cannot be understood."""


class NoAnswerError(SlurmError):
    """The controller may have acted on the request all the same, or may still do so."""


class Element(NamedTuple):
    """A job, or elements of a job array. These carry the number of the array."""

    job: str
    state: str
    reason: str = ""

    @property
    def has_ended(self) -> bool:
        return self.state in FINAL_STATES


@dataclass(frozen=True)
class Controller:
    """That of one cluster. All calls about a job go to the one that has it, whatever the environment says."""

    name: str
    is_remote: bool
    """Whether Slurm's programs talk to another unless they are told."""
    longest_array: int | None

    @classmethod
    def reach(cls, name: str | None = None) -> Self:
        """Without a name, the cluster at hand."""
        shown = _run(name, "scontrol", "show", "config")
        if not (named := re.search(r"(?m)^ClusterName\s*=\s*(\S+)", shown)):
            raise SlurmError("scontrol does not name the cluster")
        # MaxArraySize bounds the index from above, and ours start at 1.
        limits = [int(size) - 1 for size in re.findall(r"(?m)^MaxArraySize\s*=\s*(\d+)", shown)]
        limits += map(int, re.findall(r"(?im)^SchedulerParameters.*\bmax_array_tasks=(\d+)", shown))
        return cls(named[1], name is not None, max(1, min(limits)) if limits else None)

    def call(self, program: str, *arguments: str) -> str:
        return _run(self.name if self.is_remote else None, program, *arguments)

    def node_memory(self, partitions: str | None) -> int | None:
        """Of the largest node in these partitions or the default one."""
        listed = self.call("sinfo", "--noheader", "--exact", "--format=%P|%m")
        rows = re.findall(r"(?m)^([^|*\n]+)(\*?)\|(\d+)", listed)
        sizes = [
            int(mb) for name, star, mb in rows if (name in partitions.split(",") if partitions else star)
        ]
        # Slurm says 1 MB where the administrator has not stated the memory.
        return max(sizes) * 2**20 if sizes and max(sizes) > 1 else None

    def find(self, attempt: Attempt) -> list[Element]:
        """Empty only if the controller itself says that it knows no such job."""
        with suppress(SlurmError):
            options = ("--all", "--sibling", "--states=all", f"--name={attempt.name}", "--format=%F|%T|%r")
            listed = parse_squeue(self.call("squeue", "--noheader", *options))
            elements = [element for element in listed if element.state != REVOKED]
            if len(elements) >= attempt.placement.parts or not all(e.has_ended for e in elements):
                return elements
        # What squeue leaves out proves nothing, whereas scontrol says in words that a job is unknown.
        try:
            number = filter(None, [attempt.backend_id])
            return parse_scontrol(
                self.call("scontrol", "--all", "--oneliner", "show", "job", *number), attempt
            )
        except SlurmError as error:
            if "Invalid job id specified" in str(error):
                return []
            raise

    def recall(self, name: str, job: str) -> list[Element]:
        """From the accounts, which many sites do not keep."""
        options = ["--noheader", "--parsable2", "--allocations", "--format=JobID,State,JobName"]
        if self.is_remote:  # sacct alone does not read SLURM_CLUSTERS.
            options.append(f"--clusters={self.name}")
        try:
            return parse_sacct(self.call("sacct", *options, f"--jobs={job}"), name)
        except SlurmError:
            return []


def chosen_clusters() -> dict[str, str]:
    """The variables that name a cluster, with their values."""
    return {name: value for name in CLUSTER_VARIABLES if (value := os.environ.get(name, "").strip())}


def _run(cluster: str | None, program: str, *arguments: str) -> str:
    environment = {
        name: value for name, value in worker_environment().items() if not _INTERFERING.match(name)
    }
    try:
        ended = subprocess.run(
            [program, *arguments],
            env=environment | ({"SLURM_CLUSTERS": cluster} if cluster else {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise NoAnswerError(f"{program} timed out") from None
    except OSError as error:
        raise SlurmError(f"cannot run {program}: {error.strerror}") from None
    if not ended.returncode:
        return ended.stdout
    said = "; ".join(filter(None, (ended.stderr or ended.stdout).splitlines()))
    is_open = not said or _LOST.search(said) or ended.returncode < 0 or ended.returncode in _CUT_OFF
    said = said.replace(f"{program}: error: ", "") or f"status {ended.returncode}"
    raise (NoAnswerError if is_open else SlurmError)(f"{program} failed: {said}")


def parse_squeue(text: str) -> list[Element]:
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("CLUSTER: ")]
    rows = [re.fullmatch(r"(\d+)\|([A-Z_]+)\|(.*)", line) for line in lines]
    return [Element(*row.groups()) for row in rows if row] if all(rows) else []


def parse_scontrol(text: str, attempt: Attempt) -> list[Element]:
    """Numbers are reused, so a job must also have the name or, since it may be renamed, the folder."""
    pattern = (
        r"(?m)^JobId=(\d+) (?:ArrayJobId=(\d+) )?.*?JobName=(.*?) UserId=.*? "
        r"JobState=([A-Z_]+) Reason=(\S*)(.*)"
    )
    rows = re.findall(pattern, text)
    if len(rows) != len(re.findall(r"(?m)^JobId=", text)) or not (rows or "No jobs in the system" in text):
        raise SlurmError("the answer of scontrol is empty or cut short")
    return [
        Element(array or job, state, reason)
        for job, array, name, state, reason, rest in rows
        if name == attempt.name or (attempt.backend_id and f" WorkDir={attempt.folder.path} " in rest)
    ]


def parse_sacct(text: str, name: str) -> list[Element]:
    # A state may go on, as in "CANCELLED by 1000".
    rows = re.findall(r"(?m)^(\d+)(_[^|\n]*)?\|([A-Z_]+)[^|\n]*\|(.*)$", text)
    # A requeued job may have a row for each run, and the last one counts.
    latest = {(job, part): Element(job, state) for job, part, state, called in rows if called == name}
    return list(latest.values())
