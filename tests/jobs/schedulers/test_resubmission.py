"""Jobs that a real Slurm cuts short, and that go on by themselves."""

import shlex
import sys
import time
from pathlib import Path

import pytest

from cstardb_compute.schema.job import JobFolder
from support.ensembles import add_with_files, row_counts
from support.jobs import profile, task_states
from support.processes import wait_until
from support.programs import COUNT_RANKS, VALUE, calls, recipe, values

RESTART = "Slurm has started this job again"
SOON = 'if [[ "$*" = *%L* ]]; then echo 0:02; else real "$@"; fi'
# A run that no signal will reach need not hold its results back. It takes the place of `python -P -m`.
_AT_ONCE = """import os, runpy, sys, cstardb_compute.running.program_job as job; del sys.argv[1:4]; \
job._SIGNAL_DELAY_SECONDS *= int(os.environ.get("SLURM_RESTART_COUNT", 0)) < {}; \
runpy.run_module("cstardb_compute", run_name="__main__")"""
UNDISTURBED, DISTURBED_ONCE = (shlex.join([sys.executable, "-c", _AT_ONCE.format(n)]) for n in (0, 1))


@pytest.fixture
def one_task_fits(wrap):
    """A real limit takes a minute at least."""
    wrap("squeue", SOON)


def launch(catalogue, count, script=VALUE, ranks=1, **keys):
    add_with_files(catalogue, count)
    return catalogue.run_program("tiny", recipe(script), on="slurm", site=profile(**keys), ranks=ranks)


def ended(catalogue, slurm):
    """No command of cstardb runs until Slurm has finished."""

    def is_over():
        for line in slurm.ask("squeue", "--noheader", "--array", "--format=%i %T %r").splitlines():
            if line.endswith("PENDING BeginTime"):
                # A requeued job is held back, but the node only refuses it within the second of its last end.
                time.sleep(1)
                slurm.ask("scontrol", "update", f"jobid={line.split()[0]}", "starttime=now")
        return not slurm.jobs("pending,running,completing")

    wait_until(is_over, 600)
    return catalogue.sync_jobs(1)[0]


def done(catalogue):
    """A result is held back for a moment after its run."""
    return len(JobFolder(Path(catalogue.job(1).folder)).finished_tasks())


def restarts(catalogue):
    return [text.count(RESTART) for text in catalogue.job_logs(1).values()]


def test_each_element_goes_on_until_its_share_is_done(local_catalogue, slurm, one_task_fits):
    launch(local_catalogue, 3, resubmit=1, configs_per_job=2, python=UNDISTURBED)
    job = ended(local_catalogue, slurm)
    assert (job.state, restarts(local_catalogue), calls()) == ("succeeded", [1, 0], [1, 2, 3])
    assert row_counts(local_catalogue)["measurement"] == 3
    assert not list(Path(job.folder).glob(".*"))


def test_without_consent_a_job_stops_before_a_task_that_would_not_fit(local_catalogue, slurm, one_task_fits):
    launch(local_catalogue, 2, python=UNDISTURBED)
    job = ended(local_catalogue, slurm)
    assert (job.state, calls()) == ("failed", [1])
    assert job.message.startswith("the time limit left no room for another task; 1 of 2 tasks are done")


def test_a_preempted_job_goes_on_but_only_so_often(local_catalogue, slurm, wrap):
    tried = Path("tried").resolve()
    script = f'[ "$3" != 2 ] || ! mkdir {tried} || exec sleep 600; {VALUE}'
    launch(local_catalogue, 4, script, resubmit=1, python=DISTURBED_ONCE)
    wait_until(lambda: tried.exists() and done(local_catalogue) == 1)
    wrap("squeue", SOON)
    slurm.ask("sbatch", "--partition=urgent", "--ntasks=2", "--output=/dev/null", "--wrap=true")
    job = ended(local_catalogue, slurm)
    assert (task_states(job), calls()) == (["done", "done", "pending", "pending"], [1, 2, 2])
    assert "not submitted again, since the profile has resubmit = 1" in job.message


@pytest.mark.parametrize("is_cancelled", [True, False])
def test_a_job_does_not_come_back(local_catalogue, slurm, is_cancelled):
    """If it is cancelled after some progress, or preempted before any."""
    job = launch(
        local_catalogue, 2, f'[ "$3" -le {int(is_cancelled)} ] || exec sleep 600; {VALUE}', resubmit=5
    )
    wait_until(lambda: len(calls()) == 1 + is_cancelled and done(local_catalogue) == is_cancelled)
    if is_cancelled:
        slurm.ask("scancel", job.backend_id)
    else:
        slurm.ask("sbatch", "--partition=urgent", "--ntasks=2", "--output=/dev/null", "--wrap=true")
    job = ended(local_catalogue, slurm)
    assert (job.state, restarts(local_catalogue)) == ("cancelled" if is_cancelled else "failed", [0])
    assert "failed" not in task_states(job)
    assert ("its last run finished no task" in job.message) != is_cancelled


@pytest.mark.validation
@pytest.mark.timeout(900)
def test_a_campaign_longer_than_its_time_limit(local_catalogue, slurm):
    launch(local_catalogue, 14, f"sleep 15; {VALUE}", ranks=2, time_limit=1, resubmit=5)
    assert ended(local_catalogue, slurm).state == "succeeded"
    assert restarts(local_catalogue) == [2]
    assert calls() == list(range(1, 15)), "no task was started in vain"
    assert values(local_catalogue) == {n: n + 0.5 for n in range(1, 15)}
    assert row_counts(local_catalogue)["measurement"] == 14


@pytest.mark.validation
@pytest.mark.timeout(900)
@pytest.mark.parametrize("is_always_slow", [False, True])
def test_a_task_that_the_time_limit_cuts_off(local_catalogue, slurm, is_always_slow):
    once = "" if is_always_slow else f"|| ! mkdir {Path('tried').resolve()}"
    launch(local_catalogue, 3, f'[ "$3" != 2 ] {once} || exec sleep 600; {VALUE}', time_limit=1, resubmit=5)
    job = ended(local_catalogue, slurm)
    assert restarts(local_catalogue) == [1]
    if is_always_slow:
        assert job.message.startswith("Slurm says TIMEOUT")
        assert "its last run finished no task" in job.message
    else:
        assert (job.state, calls(), row_counts(local_catalogue)["measurement"]) == (
            "succeeded",
            [1, 2, 2, 3],
            3,
        )


@pytest.mark.validation
def test_built_in_work_goes_on_too(local_catalogue, slurm, wrap):
    wrap("squeue", SOON)
    add_with_files(local_catalogue, 3)
    local_catalogue.run_sign("tiny", configs=1)
    local_catalogue.run_sign("tiny", on="slurm", site=profile(resubmit=3), split="2,1,1,1")
    (job,) = local_catalogue.sync_jobs(wait=True)
    assert (job.state, row_counts(local_catalogue)["sign"]) == ("succeeded", 6)
    assert "".join(local_catalogue.job_logs(2).values()).count(RESTART) == 1


def test_an_mpi_program_gets_its_ranks(local_catalogue, slurm):
    add_with_files(local_catalogue, 1)
    file = recipe(command=[sys.executable, "-c", COUNT_RANKS, "{out}"], ranks=2)
    job = local_catalogue.run_program("tiny", file, on="slurm", site=profile(python=UNDISTURBED))
    assert "#SBATCH --ntasks=2" in Path(job.folder, "job.sh").read_text()
    assert (ended(local_catalogue, slurm).state, values(local_catalogue)) == ("succeeded", {1: 2})
