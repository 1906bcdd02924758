"""What Slurm's states, its reasons for waiting and its last words in a log mean for a job."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from cstardb.jobs.schedulers import logs
from cstardb.jobs.schedulers.base import Attempt, Status
from cstardb.jobs.schedulers.slurm_queries import FAILURES, Element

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
