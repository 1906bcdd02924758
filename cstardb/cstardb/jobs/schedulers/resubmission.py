"""The lines of a batch script that have Slurm requeue a job that was cut short.

Slurm does that by itself after a node failure, and after a preemption at most sites. So the bounds are checked
when the script starts again, as well as before it asks for a requeue.
"""

import shlex

from cstardb.jobs.schedulers.base import Attempt
from cstardb.jobs.schedulers.logs import GIVEN_UP


def with_resubmission(attempt: Attempt, command: str) -> list[str]:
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
