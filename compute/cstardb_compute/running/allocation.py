"""How long the Slurm job that this process is in may still run."""

import math
import os
import re
import subprocess
import time
from contextlib import suppress

_PATIENCE_SECONDS = 30


def seconds_left() -> float:
    """Infinite outside Slurm, and if it does not say."""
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
