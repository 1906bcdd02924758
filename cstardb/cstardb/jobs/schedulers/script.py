"""The shell script that starts the ranks of a job. Nothing from the catalogue enters it unquoted."""

import shlex
from collections.abc import Sequence

from cstardb.jobs.schedulers.site import Site
from cstardb_compute.schema.environment import ONE_THREAD
from cstardb_compute.schema.program import Resources

WORKER = ("-P", "-m", "cstardb_compute")

EXPORT_ALL = {"SLURM_EXPORT_ENV": "ALL", "SRUN_EXPORT_ENV": "ALL"}
"""srun inherits the --export of sbatch, and would then keep from the ranks what was set up for them."""


def worker_command(
    site: Site, launcher: str, python: str, ranks: str, program: Resources | None
) -> list[str]:
    """Lines, of which the last still lacks the folder.

    The arguments are shell text, as are the profile's `launcher` and `python`, which replace them.
    """
    launcher = site.launcher or launcher
    launcher += " -n {ranks}" * ("{ranks}" not in launcher)
    folders = [word for folder in site.configs_dirs for word in ("--configs-dir", folder)]
    worker = f"{site.python or python} {shlex.join([*WORKER, *folders])} --ranks {ranks}"
    if program is None:
        return [f"{launcher.replace('{ranks}', ranks)} {worker}"]
    if program.needs_launcher:
        return [f"launcher=({launcher})", f'{worker} --program "${{launcher[@]/#/--launcher=}}"']
    return [f"{worker} --program"]


def shell_script(head: Sequence[str], site: Site, *commands: str) -> str:
    threads = " ".join(f'{name}="${{{name}:-{count}}}"' for name, count in ONE_THREAD.items())
    exports = [f"export {threads}", f"export {' '.join(map('='.join, EXPORT_ALL.items()))}"]
    return "\n".join(["#!/bin/bash", *head, "set -e", *exports, *site.setup, *commands, ""])
