"""Site profiles, and job folders that are run by hand."""

import json
import os
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

from cstardb.jobs.schedulers.local import find_launcher
from cstardb_compute.schema.job import JobFolder

MANUAL = Path(__file__).parents[2] / "docs" / "how-to" / "clusters.md"


def profile(file="site.toml", **keys):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return file


def run_folder(folder, *options, ranks=1):
    command = [*find_launcher(), "-n", str(ranks), sys.executable, "-m", "cstardb_compute", folder, *options]
    return subprocess.run(command, capture_output=True, text=True)


def run_shell(*arguments):
    """As after activating the environment."""
    path = f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"
    subprocess.run(["bash", *arguments], check=True, env=os.environ | {"PATH": path})


@contextmanager
def stalled(configuration):
    """A rank that comes to this file waits there for good, so the job is midway for as long as the test needs."""
    kept = configuration.rename(configuration.with_suffix(".kept"))
    os.mkfifo(configuration)
    try:
        yield
    finally:
        kept.replace(configuration)


def task_states(job):
    return [task.state for task in job.tasks]


def content_of(job):
    return JobFolder(Path(job.folder)).read_job()
