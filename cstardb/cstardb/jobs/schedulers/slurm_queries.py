"""Calls Slurm's programs, and reads what they print."""

import re
import subprocess
from collections.abc import Iterable
from typing import NamedTuple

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

_TIMEOUT_SECONDS = 120
# These would hide jobs from a query, or change what a submission is.
_INTERFERING = re.compile(r"(SQUEUE|SCANCEL|SINFO|SACCT)_|SBATCH_(ARRAY_INX|CLUSTERS|ERROR|WAIT)$")
_LAST_WORDS = {
    "TIMEOUT": r"\*\*\* .* DUE TO TIME LIMIT",
    "NODE_FAIL": r"\*\*\* .* DUE TO NODE FAILURE",
    "PREEMPTED": r"\*\*\* .* DUE TO PREEMPTION",
    "OUT_OF_MEMORY": r"Detected \d+ oom.kill event|Exceeded job memory limit",
    "CANCELLED": r"\*\*\* JOB \S+ ON \S+ CANCELLED AT \S+ \*\*\*",
}


class SlurmError(CstardbError):
    """A program of Slurm's failed, or printed what cannot be understood."""


class Element(NamedTuple):
    """A job, or elements of a job array. These carry the number of the array."""

    job: str
    state: str
    reason: str = ""


def call(program: str, *arguments: str) -> str:
    environment = {
        name: value for name, value in worker_environment().items() if not _INTERFERING.match(name)
    }
    try:
        ended = subprocess.run(
            [program, *arguments],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{program} timed out") from None
    except OSError as error:
        raise SlurmError(f"cannot run {program}: {error.strerror}") from None
    if ended.returncode:
        said = (
            "; ".join(filter(None, (ended.stderr or ended.stdout).splitlines()))
            or f"status {ended.returncode}"
        )
        raise SlurmError(f"{program} failed: {said.replace(f'{program}: error: ', '')}")
    return ended.stdout


def cluster_name() -> str:
    if match := re.search(r"(?m)^ClusterName\s*=\s*(\S+)", call("scontrol", "show", "config")):
        return match[1]
    raise SlurmError("scontrol does not name the cluster")


def node_memory(partitions: str | None) -> int | None:
    """Of the largest node in these partitions or the default one."""
    rows = re.findall(
        r"(?m)^([^|*\n]+)(\*?)\|(\d+)", call("sinfo", "--noheader", "--exact", "--format=%P|%m")
    )
    sizes = [int(mb) for name, star, mb in rows if (name in partitions.split(",") if partitions else star)]
    # Slurm says 1 MB where the administrator has not stated the memory.
    return max(sizes) * 2**20 if sizes and max(sizes) > 1 else None


def find(attempt: Attempt) -> list[Element]:
    """Empty only if the controller itself says that it knows no such job."""
    name, parts = attempt.name, attempt.placement.parts
    try:
        listed = call("squeue", "--noheader", "--all", "--states=all", f"--name={name}", "--format=%F|%T|%r")
        elements = parse_squeue(listed)
        if len(elements) >= parts or any(element.state not in FINAL_STATES for element in elements):
            return elements
    except SlurmError:
        pass
    # What squeue leaves out proves nothing, whereas scontrol says in words that a job is unknown.
    try:
        shown = call("scontrol", "--all", "--oneliner", "show", "job", *filter(None, [attempt.backend_id]))
        return parse_scontrol(shown, attempt)
    except SlurmError as error:
        if "Invalid job id specified" in str(error):
            return []
        raise


def recall(name: str, job: str) -> list[Element]:
    """From the accounts, which many sites do not keep."""
    try:
        options = ("--noheader", "--parsable2", "--allocations", "--format=JobID,State,JobName")
        return parse_sacct(call("sacct", *options, f"--jobs={job}"), name)
    except SlurmError:
        return []


def parse_squeue(text: str) -> list[Element]:
    rows = [
        re.fullmatch(r"(\d+)\|([A-Z_]+)\|(.*)", line.strip()) for line in text.splitlines() if line.strip()
    ]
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
    rows = re.findall(r"(?m)^(\d+)(?:_[^|\n]*)?\|([A-Z_]+)[^|\n]*\|(.*)$", text)
    return [Element(job, state) for job, state, called in rows if called == name]


def states_in_log(lines: Iterable[str]) -> set[str]:
    """Slurm writes into a job's output why it killed it. That outlasts the controller's memory."""
    return {state for line in lines for state, words in _LAST_WORDS.items() if re.search(words, line)}
