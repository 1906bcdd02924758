"""Submits a job to Slurm and follows it.

Each attempt has a name of its own, known before `sbatch` is called. So a job is found even if its
number was never recorded, and a number that Slurm has reused is never mistaken for it.
"""

import math
import os
import re
import shlex
import shutil
import sys
from contextlib import suppress

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers import logs, processes, slurm_queries
from cstardb.jobs.schedulers.base import Attempt, Memory, NotSubmittedError, Scheduler, Status
from cstardb.jobs.schedulers.local import bundled_mpiexec
from cstardb.jobs.schedulers.script import shell_script, worker_command
from cstardb.jobs.schedulers.slurm_queries import FAILURES, FINAL_STATES, Element, SlurmError

# A job that waits for one of these reasons asks for what its partition does not have.
# PartitionNodeLimit may only mean that nodes are down.
_BEYOND_LIMITS = ("PartitionConfig", "PartitionTimeLimit")


class Slurm(Scheduler):
    _cluster: str | None = None

    def connect(self) -> str:
        if not shutil.which("sbatch"):
            raise CstardbError("there is no sbatch here; --on folder writes a job to carry to a cluster")
        self._cluster = self._cluster or slurm_queries.cluster_name()
        return self._cluster

    def parts(self, tasks: int, teams: int) -> int:
        each = math.ceil(self.site.configs_per_job / teams) * teams
        return min(math.ceil(tasks / each), self.site.max_array_size)

    def memory(self) -> Memory | None:
        if self._cluster and not self.site.node_memory:
            with suppress(SlurmError):
                if size := slurm_queries.node_memory(self.site.partition):
                    return Memory("the largest node of the partition", size)
        return super().memory()

    def script(self, attempt: Attempt) -> str:
        launcher, parts = shlex.quote(bundled_mpiexec() or "srun"), attempt.placement.parts
        command = worker_command(self.site, launcher, shlex.quote(sys.executable), str(attempt.ranks))
        share = f' --part "$SLURM_ARRAY_TASK_ID" {parts}' if parts > 1 else ""
        head = [f"#SBATCH {shlex.quote(option)}" for option in self._options(attempt)]
        return shell_script(head, self.site, f"exec {command}{share} {shlex.quote(str(attempt.folder.path))}")

    def submit(self, attempt: Attempt) -> Status:
        try:
            # Repeated here, because SBATCH_ variables override the script but not the command line.
            said = slurm_queries.call(
                "sbatch", "--parsable", *self._options(attempt), str(attempt.script_file)
            )
        except SlurmError as error:
            # sbatch may fail after the controller has accepted the job, or even before it does.
            if elements := slurm_queries.find(attempt):
                return _waiting(elements)
            raise error if "timed out" in str(error) else NotSubmittedError(str(error)) from None
        numbers = re.findall(r"(?m)^(\d+)(?:;\S+)?$", said)
        return Status("queued", backend_id=numbers[-1] if numbers else None)

    def status(self, attempt: Attempt) -> Status:
        return self._look(attempt)[0]

    def cancel(self, attempt: Attempt) -> Status:
        status, elements = self._look(attempt)
        jobs = {element.job for element in elements if element.state not in {"COMPLETING", *FINAL_STATES}}
        if not jobs:
            return status
        try:
            slurm_queries.call("scancel", *sorted(jobs))
        except SlurmError as error:
            # It also fails if the job has just ended.
            return status if (status := self.status(attempt)).has_ended else Status("unknown", str(error))
        return self.status(attempt)

    def _look(self, attempt: Attempt) -> tuple[Status, list[Element]]:
        placement, name = attempt.placement, attempt.name
        # Only where it was submitted does a missing folder mean that it is gone.
        is_at_home = placement.is_on_this_host and placement.is_of_this_user
        if not (is_at_home or os.access(attempt.folder.job_file, os.R_OK)):
            return Status(
                "elsewhere", f"it was submitted on {placement.host}, and its folder is not here"
            ), []
        if not shutil.which("sbatch"):
            return Status(
                "elsewhere", f"it is in Slurm on {placement.cluster}, and there is no Slurm here"
            ), []
        # Asked first: a launcher that dies after this has either submitted the job or never will.
        is_submitting = not attempt.backend_id and (
            placement.may_be_submitting or processes.with_arguments(f"--job-name={name}")
        )
        try:
            if (here := self.connect()) != placement.cluster:
                return Status("elsewhere", f"it is in Slurm on {placement.cluster}, and this is {here}"), []
            elements = slurm_queries.find(attempt)
        except SlurmError as error:
            return Status("unknown", f"Slurm does not answer: {error}"), []
        if any(element.state not in FINAL_STATES for element in elements):
            return _waiting(elements), elements
        if not elements and is_submitting:
            return Status("queued", "it is being submitted"), []
        if not elements and not placement.is_of_this_user:
            return Status("elsewhere", "it is another user's, whose jobs Slurm may hide"), []
        return _ending(attempt, elements), elements

    def _options(self, attempt: Attempt) -> list[str]:
        site, folder, parts = self.site, str(attempt.folder.path), attempt.placement.parts
        if "\\" in folder or not folder.isprintable():
            raise CstardbError(
                f"Slurm cannot write a log in {folder!r}; choose another place with --work-dir"
            )
        if site.nodes and site.ranks_per_node and attempt.ranks > site.nodes * site.ranks_per_node:
            raise CstardbError(f"{site.file}: {attempt.ranks} ranks are more than nodes × ranks_per_node")
        throttle = f"%{site.max_running}" if site.max_running else ""
        nodes = site.nodes or (site.ranks_per_node and math.ceil(attempt.ranks / site.ranks_per_node))
        values = {
            "job-name": attempt.name,
            "partition": site.partition,
            "account": site.account,
            "time": site.time_limit,
            "nodes": nodes and min(nodes, attempt.ranks),
            "ntasks": attempt.ranks,
            "ntasks-per-node": site.ranks_per_node and min(site.ranks_per_node, attempt.ranks),
            "array": f"1-{parts}{throttle}" if parts > 1 else None,
            "chdir": folder,
            # Slurm expands % in the whole path, even in the part that it takes from the working folder.
            "output": f"{folder.replace('%', '%%')}/{attempt.log_file('%a' if parts > 1 else None).name}",
            "open-mode": "append",
        }
        return [
            *(f"--{key}={value}" for key, value in values.items() if value),
            "--no-requeue",
            *site.options,
        ]


def _waiting(elements: list[Element]) -> Status:
    job = elements[0].job
    if any(element.state != "PENDING" for element in elements):
        return Status("running", backend_id=job)
    if (reason := elements[0].reason) in _BEYOND_LIMITS:
        advice = "cancel it, and retry with fewer ranks or another profile"
        return Status(
            "queued", f"it asks for more than its partition has ({reason}): {advice}", job, is_stuck=True
        )
    return Status("queued", None if reason == "None" else f"waiting in Slurm ({reason})", job)


def _ending(attempt: Attempt, elements: list[Element]) -> Status:
    """The exit code is not consulted: Slurm often gives 0 for a job that it has killed."""
    job, states = elements[0].job if elements else attempt.backend_id, {element.state for element in elements}
    if len(elements) < attempt.placement.parts:  # The controller forgets after some minutes.
        states |= {element.state for element in (slurm_queries.recall(attempt.name, job) if job else ())}
    # A job may be just FAILED or CANCELLED although Slurm killed its ranks for their memory.
    states |= slurm_queries.states_in_log(logs.last_lines(attempt.log_files))
    if causes := [f"{state} ({words})" for state, words in FAILURES.items() if state in states and words]:
        return Status("failed", f"Slurm says {' and '.join(causes)}", job)
    if "CANCELLED" in states:
        return Status("cancelled", "cancelled in Slurm", job)
    if "FAILED" in states:
        reasons = [f" ({e.reason})" for e in elements if e.reason not in ("None", "NonZeroExitCode")]
        ending = f"Slurm says FAILED{''.join(reasons[:1])}"
        return Status("stopped", logs.cause_of_death(attempt.log_files, ending), job)
    if not (job or any(file.exists() for file in attempt.log_files)):
        return Status("stopped", "the command that launched it ended before Slurm had the job")
    ending = "Slurm says COMPLETED" if "COMPLETED" in states else "Slurm no longer knows the job"
    return Status("stopped", logs.cause_of_death(attempt.log_files, ending), job)
