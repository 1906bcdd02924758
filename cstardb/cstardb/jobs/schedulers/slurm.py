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
from pathlib import Path

from msgspec.structs import replace

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers import logs, slurm_queries
from cstardb.jobs.schedulers.base import Attempt, Memory, NotSubmittedError, Scheduler, Status
from cstardb.jobs.schedulers.local import bundled_mpiexec, may_be_submitting, with_arguments
from cstardb.jobs.schedulers.logs import GIVEN_UP
from cstardb.jobs.schedulers.slurm_queries import (
    REVOKED,
    Controller,
    Element,
    NoAnswerError,
    SlurmError,
    chosen_clusters,
)
from cstardb_compute.schema.environment import MEMORY_OPTION, Resources, as_shared_step

_ALL_MEMORY = re.compile(r"--mem=0+[KMGTkmgt]?")
_UNCONFIRMED = "Slurm has not confirmed it, but may still list it; it has ten minutes, unless you cancel it"


class Slurm(Scheduler):
    name = "slurm"
    _controller: Controller | None = None

    def connect(self) -> str:
        if not shutil.which("sbatch"):
            raise CstardbError("there is no sbatch here; --on folder writes a job to carry to a cluster")
        self._controller = self._controller or _chosen_controller()
        return self._controller.name

    def parts(self, tasks: int, teams: int) -> int:
        each = math.ceil(self.site.configs_per_job / teams) * teams
        allowed = self._controller.longest_array if self._controller else None
        return min(math.ceil(tasks / each), self.site.max_array_size, allowed or tasks)

    @property
    def resubmit(self) -> int:
        return self.site.resubmit

    def memory(self) -> Memory | None:
        if self._controller and not self.site.node_memory:
            with suppress(SlurmError):
                if size := self._controller.node_memory(self.site.partition):
                    return Memory("the largest node of the partition", size)
        return super().memory()

    def script(self, attempt: Attempt) -> str:
        parts, launcher = attempt.placement.parts, shlex.quote(bundled_mpiexec() or "srun")
        if attempt.placement.resources:  # Their processes have the site's MPI.
            launcher = shlex.join(as_shared_step(["srun"]))
        *lines, command = self._worker_command(
            attempt, launcher, shlex.quote(sys.executable), str(attempt.ranks)
        )
        share = f' --part "$SLURM_ARRAY_TASK_ID" {parts}' if parts > 1 else ""
        head = [
            *(f"#SBATCH {shlex.quote(option)}" for option in self._options(attempt)),
            f"if [ -e {shlex.quote(str(_withdrawal(attempt)))} ]; then",
            '    echo "cstardb gave this job up before Slurm listed it"; exit 0',
            "fi",
            f'[ "${{SLURM_RESTART_COUNT:-0}}" = 0 ] || echo "{logs.RESTARTED}"',
        ]
        command += f"{share} {shlex.quote(str(attempt.folder.path))}"
        lines += _with_resubmission(attempt, command) if attempt.placement.resubmit else [f"exec {command}"]
        return self._shell_script(head, *lines)

    def submit(self, attempt: Attempt) -> Status:
        controller = self._controller or _chosen_controller()
        try:
            # Repeated here, because SBATCH_ variables override the script but not the command line.
            said = controller.call("sbatch", "--parsable", *self._options(attempt), str(attempt.script_file))
            if not (answers := re.findall(r"(?m)^(\d+)(?:;(\S+))?$", said)):
                raise NoAnswerError("sbatch gave no job number")
        except SlurmError as error:
            # sbatch may fail after the controller has accepted the job, or even before it does.
            with suppress(SlurmError):
                if elements := controller.find(attempt):
                    return slurm_queries.going_on(elements)
            raise error if isinstance(error, NoAnswerError) else NotSubmittedError(str(error)) from None
        # The site's own defaults may have sent it to another cluster.
        number, cluster = answers[-1]
        placement = replace(attempt.placement, cluster=cluster) if cluster else None
        return Status("queued", backend_id=number, placement=placement)

    def status(self, attempt: Attempt) -> Status:
        return self._look(attempt)[0]

    def cancel(self, attempt: Attempt) -> Status:
        status, elements = self._look(attempt)
        if status.detail == _UNCONFIRMED:
            return _give_up(attempt, Status("cancelled"))
        jobs = {e.job for e in elements if not e.has_ended and e.state != "COMPLETING"}
        if not (jobs and self._controller):
            return status
        try:
            self._controller.call("scancel", *sorted(jobs))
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
            may_be_submitting(placement) or with_arguments(f"--job-name={name}")
        )
        try:
            controller = self._controller = self._controller or _controller_of(placement.cluster)
            if (here := controller.name) != placement.cluster:
                return Status("elsewhere", f"it is in Slurm on {placement.cluster}, and this is {here}"), []
            elements = controller.find(attempt)
        except SlurmError as error:
            return Status("unknown", f"Slurm does not answer: {error}"), []
        if any(element.state == REVOKED for element in elements):
            if attempt.unfinished <= attempt.folder.finished_tasks():
                return Status("stopped"), []
            return Status(
                "elsewhere", "another cluster of the federation has it, and says nothing of it"
            ), elements
        if not all(element.has_ended for element in elements):
            return slurm_queries.going_on(elements), elements
        if not elements and is_submitting:
            return Status("queued", "it is being submitted" if placement.launcher else _UNCONFIRMED), []
        if not elements and not placement.is_of_this_user:
            return Status("elsewhere", "it is another user's, whose jobs Slurm may hide"), []
        job = elements[0].job if elements else attempt.backend_id
        if not (job or any(file.exists() for file in attempt.log_files)):
            cause = "the command that launched it ended before Slurm had the job"
            return _give_up(attempt, Status("stopped", cause)), []
        # The controller forgets after some minutes.
        forgotten = controller.recall(name, job) if job and len(elements) < placement.parts else []
        return slurm_queries.ending(attempt, [*elements, *forgotten]), elements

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
        resources = attempt.placement.resources
        if resources and attempt.ranks > (resources.ranks or 1):
            if (site.ranks_per_node or attempt.ranks) < attempt.ranks:
                raise CstardbError(
                    f"{site.file}: runs of a program side by side must fit one node, which has room for "
                    f"{site.ranks_per_node} ranks; for more nodes, lower configs_per_job"
                )
            nodes = 1
        options = list(site.options)
        if resources and resources.memory:
            # sbatch takes one request for memory. That of a task is the more exact, but all of a node covers it.
            if any(map(_ALL_MEMORY.fullmatch, options)):
                resources = replace(resources, memory=None)
            else:
                options = [option for option in options if not MEMORY_OPTION.match(option)]
        values = {
            "job-name": attempt.name,
            "partition": site.partition,
            "account": site.account,
            "time": site.time_limit,
            "nodes": nodes and min(nodes, attempt.ranks),
            "ntasks": attempt.ranks,
            "ntasks-per-node": site.ranks_per_node and min(site.ranks_per_node, attempt.ranks),
            **(_resource_options(resources) if resources else {}),
            "array": f"1-{parts}{throttle}" if parts > 1 else None,
            "chdir": folder,
            # Slurm expands % in the whole path, even in the part that it takes from the working folder.
            "output": f"{folder.replace('%', '%%')}/{attempt.log_file('%a' if parts > 1 else None).name}",
            "open-mode": "append",
        }
        return [
            *(f"--{key}={value}" for key, value in values.items() if value),
            "--requeue" if attempt.placement.resubmit else "--no-requeue",
            *options,
        ]


def _resource_options(resources: Resources) -> dict[str, object]:
    cores = (resources.ranks or 1) * resources.threads
    memory = resources.memory and f"{math.ceil(resources.memory / cores / 2**20)}M"
    return {"cpus-per-task": resources.threads > 1 and resources.threads, "mem-per-cpu": memory}


def _chosen_controller() -> Controller:
    """For a new job: that of the cluster that Slurm's variables name, or else of the one at hand."""
    if not (chosen := chosen_clusters()):
        return Controller.reach()
    setting = " and ".join(f"{variable}={value}" for variable, value in chosen.items())
    name, *others = set(chosen.values())
    if others or "," in name or name.lower() == "all":
        raise CstardbError(f"with {setting}, a job could go to any of several clusters; name one")
    try:
        if (controller := _controller_of(name)).name == name:
            return controller
        raise SlurmError(f"the answer comes from {controller.name}")
    except SlurmError as error:
        raise CstardbError(f"with {setting}, jobs go to a cluster that cannot be reached: {error}") from None


def _controller_of(cluster: str | None) -> Controller:
    """Or the one at hand, if this cluster is neither within reach nor named by Slurm's variables."""
    is_chosen = cluster in chosen_clusters().values()
    # The one at hand comes first, since asking for a cluster by name needs Slurm's accounting.
    try:
        here = Controller.reach()
    except SlurmError:
        if not is_chosen:
            raise
        return Controller.reach(cluster)
    try:
        return here if here.name == cluster else Controller.reach(cluster)
    except SlurmError:
        if is_chosen:
            raise
        return here


def _give_up(attempt: Attempt, status: Status) -> Status:
    """Its work may now go to another job. Should Slurm start it after all, its script ends at once."""
    with suppress(OSError):
        _withdrawal(attempt).touch()
    return status


def _withdrawal(attempt: Attempt) -> Path:
    return attempt.folder.path / f"withdrawn-attempt{attempt.placement.attempt}"


def _with_resubmission(attempt: Attempt, command: str) -> list[str]:
    """The lines of a batch script that have Slurm requeue a job that was cut short.

    Slurm does that by itself after a node failure, and after a preemption at most sites. So the bounds are checked
    when the script starts again, as well as before it asks for a requeue.
    """
    most, is_array = attempt.placement.resubmit, attempt.placement.parts > 1
    # The number of one element is also that of its whole array.
    job = '"${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"' if is_array else '"$SLURM_JOB_ID"'
    part = '"$SLURM_ARRAY_TASK_ID"' if is_array else "1"
    idle, late = (
        shlex.quote(str(x)) + part for x in (attempt.folder.mark("idle"), attempt.folder.mark("late"))
    )
    return [
        f"idle={idle} late={late} restarts=${{SLURM_RESTART_COUNT:-0}} status=0",
        "may_restart() {",
        f'    [ "$1" -le {most} ] || {{ echo "{GIVEN_UP}the profile has resubmit = {most}"; exit 1; }}',
        f'    [ ! -e "$idle" ] || {{ echo "{GIVEN_UP}its last run finished no task"; exit 1; }}',
        "}",
        '[ "$restarts" = 0 ] || may_restart "$restarts"',
        'touch "$idle"; rm -f "$late"',
        "trap : TERM",
        f"{command} &",
        "wait $! || status=$?",
        "trap '' TERM",
        "cut_short='Reason=TimeLimit|PreemptTime=[0-9]'",
        '[ ! -e "$late" ] || cut_short+="|JobState=RUNNING"',
        f'if {{ [ "$status" != 0 ] || [ -e "$late" ]; }} && [[ "$(scontrol show job {job})" =~ $cut_short ]]; then',
        f"    may_restart $((restarts + 1)); scontrol requeue {job}",
        "fi",
        'exit "$status"',
    ]
