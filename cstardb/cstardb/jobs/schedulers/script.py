"""The shell script that starts the ranks of a job. Nothing from the catalogue enters it unquoted."""

import shlex
from collections.abc import Sequence

from cstardb.jobs.schedulers.processes import ONE_THREAD
from cstardb.jobs.schedulers.site import Site

WORKER = ("-P", "-m", "cstardb_compute")


def worker_command(site: Site, launcher: str, python: str, ranks: str) -> str:
    """The arguments are shell text, as are the profile's `launcher` and `python`, which replace them."""
    launcher = site.launcher or launcher
    start = launcher.replace("{ranks}", ranks) if "{ranks}" in launcher else f"{launcher} -n {ranks}"
    folders = [word for folder in site.configs_dirs for word in ("--configs-dir", folder)]
    return f"{start} {site.python or python} {shlex.join([*WORKER, *folders])} --ranks {ranks}"


def shell_script(head: Sequence[str], site: Site, *commands: str) -> str:
    threads = " ".join(f'{name}="${{{name}:-{count}}}"' for name, count in ONE_THREAD.items())
    return "\n".join(["#!/bin/bash", *head, "set -e", f"export {threads}", *site.setup, *commands, ""])
