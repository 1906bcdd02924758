"""Site profiles, and job folders that are run by hand."""

import atexit
import json
import math
import os
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

from cstardb.jobs.schedulers.base import Status
from cstardb.jobs.schedulers.local import Local, find_launcher
from cstardb_compute.schema.job import JobFolder

MANUAL = Path(__file__).parents[2] / "docs" / "how-to" / "clusters.md"
RUN_EACH_FOLDER = """
import contextlib, pathlib, sys
from cstardb_compute.running import task_queue, worker
for line in sys.stdin:
    folder = worker.JobFolder(pathlib.Path(line[:-1]))
    with folder.log_file.open("a") as log, contextlib.redirect_stdout(log):
        worker.main(task_queue.Orders(folder.path))
    print("done", flush=True)"""
_ENVIRONMENT = dict(os.environ)  # Before any test has changed it.


def profile(file="site.toml", **keys):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return file


def run_folder(folder, *options, ranks=1):
    command = [*find_launcher(), "-n", str(ranks), sys.executable, "-m", "cstardb_compute", folder, *options]
    return subprocess.run(command, capture_output=True, text=True)


@cache
def _lasting_rank():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    rank = subprocess.Popen(
        [sys.executable, "-c", RUN_EACH_FOLDER], cwd=MANUAL.parent, env=_ENVIRONMENT, **pipes
    )
    atexit.register(rank.communicate)
    return rank


def work_through(folder):
    """On one rank that serves all tests, since a rank takes far longer to start than to do a tiny job."""
    print(Path(folder).resolve(), file=_lasting_rank().stdin, flush=True)
    if _lasting_rank().stdout.readline() != "done\n":
        _lasting_rank.cache_clear()
        raise AssertionError(f"the rank has died on {folder}")


def jobs_on_the_lasting_rank(most_ranks):
    """A context in which it also takes the local jobs that ask for no more ranks than this."""
    submit_as_usual = Local.submit

    def submit(scheduler, attempt):
        is_split = math.prod(attempt.folder.read_job().split) > 1
        if is_split or attempt.placement.resources or attempt.ranks > most_ranks:
            return submit_as_usual(scheduler, attempt)
        work_through(attempt.folder.path)
        scheduler._child = subprocess.Popen("true")
        return Status("running")

    return patch.object(Local, "submit", submit)


def compute(run, *arguments, **options):
    """`compute(catalogue.run_sign, "tiny")` gives the finished job, where it does not matter how that starts."""
    work_through(folder := run(*arguments, on="folder", **options).folder)
    job = run.__self__.ingest_job(folder)
    assert job.state == "succeeded", job.message
    return job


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
