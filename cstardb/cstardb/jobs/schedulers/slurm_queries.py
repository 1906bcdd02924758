"""Calls Slurm's programs, and reads what their answers and Slurm's last words in a log mean for a job."""

import os
import re
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers import logs
from cstardb.jobs.schedulers.base import Attempt, Status
from cstardb.jobs.schedulers.local import worker_environment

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

_WAITING_STATES = ("PENDING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT")

# A job that waits for one of these reasons will not start as it is.
_HOPELESS = {
    r"PartitionConfig|PartitionTimeLimit|BadConstraints|MaxMemPerLimit": "it asks for more than its partition has",
    r"Max\w+Per(Job|Node)(Limit)?$|QOSMin": "it is outside the limits for one job of its QOS or account",
    r"NotAllowed|not.permitted": "its QOS or account may not use the partition",
    r"DependencyNeverSatisfied": "a job that it depends on has not ended as required",
}
# These are worth waiting for, but only if someone knows that they have to act.
_NEEDS_SOMEONE = {
    r"JobHeldAdmin": "it is held, and will not start until an administrator releases it",
    r"[Hh]eld|Hold|HOLD|holding|SPECIAL_EXIT": "it is held, and will not start until `scontrol release {job}`",
    r"Grp(?!\w*RunMinutes)\w*(Minutes|Wall)": "the computing time of its account or QOS is used up",
    r"Invalid(Account|QOS)|Reservation(Deleted|Invalid)": "Slurm does not accept its account, QOS or reservation",
    r"Partition(Down|Inactive)": "its partition starts no jobs until an administrator opens it",
    r"PartitionNodeLimit": "its partition has too few nodes that are up, or allows a job fewer",
}
_LAST_WORDS = {
    "TIMEOUT": r"\*\*\* .* DUE TO TIME LIMIT",
    "NODE_FAIL": r"\*\*\* .* DUE TO NODE FAILURE",
    "PREEMPTED": r"\*\*\* .* DUE TO PREEMPTION",
    "OUT_OF_MEMORY": r"Detected \d+ oom.kill event|Exceeded job memory limit",
    "CANCELLED": r"\*\*\* JOB \S+ ON \S+ CANCELLED AT \S+ (DUE to SIGNAL .* )?\*\*\*",
}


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


def going_on(elements: Sequence[Element]) -> Status:
    """Of a job that Slurm has. Some elements of an array may have ended, and the others wait."""
    job, waiting = elements[0].job, [e for e in elements if e.state in _WAITING_STATES]
    if not waiting or any(not e.has_ended and e.state not in _WAITING_STATES for e in elements):
        is_suspended = any(element.state in ("SUSPENDED", "STOPPED") for element in elements)
        return Status("running", "suspended in Slurm" if is_suspended else None, job)
    state: Literal["queued", "running"] = "running" if len(waiting) < len(elements) else "queued"
    # The one with the best prospects speaks for all.
    first = min(waiting, key=lambda e: (bool(_meaning(_HOPELESS, e)), bool(_meaning(_NEEDS_SOMEONE, e))))
    if obstacle := _meaning(_HOPELESS, first):
        advice = "cancel it, and retry with fewer ranks or another profile"
        return Status(state, f"{obstacle} ({first.reason}): {advice}", job, is_stuck=True)
    reason = first.state if first.reason == "None" else first.reason
    detail = None if reason == "PENDING" else f"waiting in Slurm ({reason})"
    return Status(state, detail, job, advice=_meaning(_NEEDS_SOMEONE, first))


def ending(attempt: Attempt, elements: Sequence[Element]) -> Status:
    """With the reason why it was not submitted again, if it might have been."""
    status = _ending(attempt, elements)
    if not attempt.placement.resubmit:
        return status
    reasons = re.findall(f"{logs.GIVEN_UP}.*", logs.last_run(attempt.log_files))
    return replace(status, detail="; ".join(filter(None, [status.detail, *reasons[:1]])))


def _ending(attempt: Attempt, elements: Sequence[Element]) -> Status:
    """The exit code is not consulted: Slurm often gives 0 for a job that it has killed."""
    job, states = elements[0].job if elements else attempt.backend_id, {element.state for element in elements}
    # The log outlasts the controller's memory, and a job may be just FAILED although it ran out of memory.
    # But it also tells of runs that were requeued, so it counts only if there is something to explain.
    if not attempt.unfinished <= attempt.folder.finished_tasks():
        log = logs.last_run(attempt.log_files)
        states |= {state for state, words in _LAST_WORDS.items() if re.search(words, log)}
    if causes := [f"{state} ({words})" for state, words in FAILURES.items() if state in states and words]:
        return Status("failed", f"Slurm says {' and '.join(causes)}", job)
    if "CANCELLED" in states:
        return Status("cancelled", "cancelled in Slurm", job)
    if "FAILED" in states:
        reasons = [f" ({e.reason})" for e in elements if e.reason not in ("", "None", "NonZeroExitCode")]
        known = f"Slurm says FAILED{''.join(reasons[:1])}"
    else:
        known = "Slurm says COMPLETED" if "COMPLETED" in states else "Slurm no longer knows the job"
    return Status("stopped", logs.cause_of_death(attempt.log_files, known), job)


def _meaning(meanings: dict[str, str], element: Element) -> str | None:
    said = f"{element.state} {element.reason}"
    found = (meaning for pattern, meaning in meanings.items() if re.search(pattern, said))
    return next((meaning.format(job=element.job) for meaning in found), None)
