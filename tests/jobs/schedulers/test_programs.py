"""Runs of a user's program in Slurm: their memory, their end, and a job that another cluster takes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from cstardb_compute.schema.environment import as_shared_step
from support import slurm as clusters
from support.ensembles import add_with_files
from support.jobs import profile, task_states
from support.processes import wait_until
from support.programs import VALUE, calls, recipe, values

MEET = "touch ../../here$3; until [ -e ../../here1 -a -e ../../here2 ]; do sleep 0.1; done; "


@pytest.mark.parametrize(
    ("given", "asked"),
    [
        ([], "--mem-per-cpu=512M"),
        (["--mem=0"], "--mem=0"),
        (["--mem=100M", "--mem-bind=local"], "--mem-per-cpu=512M --mem-bind=local"),
    ],
)
def test_sbatch_gets_one_request_for_memory(local_catalogue, given, asked):
    add_with_files(local_catalogue, 1)
    file, site = recipe(ranks=2, memory="1G"), profile(options=given)
    script = local_catalogue.run_program("tiny", file, on="slurm", site=site, dry_run=True).script
    assert [line[8:] for line in script.splitlines() if line.startswith("#SBATCH --mem")] == asked.split()


def test_a_step_keeps_its_own_request_for_memory():
    assert as_shared_step(["/bin/srun", "--mem-per-cpu=1G", "x"]) == [
        "/bin/srun",
        "--exact",
        "--mem-per-cpu=1G",
        "x",
    ]
    assert as_shared_step(["mpiexec", "x"]) == ["mpiexec", "x"]


@pytest.fixture(scope="module")
def counting_memory(reference, cluster):
    template = (reference / "slurm.conf").read_text().replace("CPUs=2", "CPUs=2 RealMemory=2000")
    with clusters.running_cluster(template, "SelectTypeParameters=CR_CPU_Memory") as running:
        yield running


@pytest.mark.validation
@pytest.mark.parametrize(
    ("site", "keys"),
    [
        ({"options": "--mem=0"}, {}),
        ({"options": "--mem=0"}, {"memory": "500M"}),
        ({"options": "--mem=1G", "launcher": "srun --cpu-bind=none"}, {}),
        ({"options": "--mem=1G", "launcher": "mpiexec"}, {}),
        ({"options": "--mem=100M"}, {"memory": "500M"}),
        ({}, {"command": ["srun", "-n", "{ranks}", "./measure", "{config}", "{out}", "{number}"]}),
    ],
)
def test_runs_go_side_by_side(local_catalogue, counting_memory, monkeypatch, site, keys):
    """Each waits for the other, so neither ends if they take turns."""
    monkeypatch.setenv("SLURM_CONF", str(counting_memory.conf))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    add_with_files(local_catalogue, 2)
    file = recipe(MEET + VALUE, ranks=1, time_limit="00:00:15", **keys)
    local_catalogue.run_program("tiny", file, on="slurm", site=profile(**site), ranks=2)
    (job,) = local_catalogue.sync_jobs(wait=True)
    assert (job.state, values(local_catalogue)) == ("succeeded", {1: 1.5, 2: 2.5}), job


@pytest.mark.parametrize("status", [0, pytest.param(143, marks=pytest.mark.validation)])
def test_a_run_that_ends_just_before_slurms_signal_does_not_count(local_catalogue, slurm, status):
    """The second run cancels the job, and its script outlives the program that Slurm kills."""
    add_with_files(local_catalogue, 2)
    script = f'trap : TERM; [ $3 = 1 ] || {{ scancel "$SLURM_JOB_ID"; sleep 60; }}; {VALUE}; exit {status}'
    job = local_catalogue.run_program("tiny", recipe(script), on="slurm")
    wait_until(lambda: slurm.jobs()[job.backend_id] == "CANCELLED")
    (job,) = local_catalogue.sync_jobs()
    assert (job.state, task_states(job), calls()) == ("cancelled", ["pending"] * 2, [1, 2])


def test_a_job_that_a_sibling_cluster_has_taken(local_catalogue, slurm, wrap):
    """A federation needs Slurm's accounts, so a wrapper adds what its origin would say."""
    add_with_files(local_catalogue, 1)
    job = local_catalogue.run_program("tiny", recipe(), on="slurm", site=profile(options="--hold"))
    revoked = f"echo '{job.backend_id}|REVOKED|None'"
    wrap("scontrol", 'real "$@" | sed "s/JobState=[A-Z]*/JobState=REVOKED/"')
    wrap("squeue", revoked)
    (job,) = local_catalogue.sync_jobs(wait=True)
    assert (job.state, job.message.startswith("another cluster of the federation")) == ("queued", True)
    wrap("squeue", f'{revoked}; [[ "$*" != *--sibling* ]] || real "$@"')
    assert local_catalogue.sync_jobs()[0].message == "waiting in Slurm (JobHeldUser)"
    assert local_catalogue.cancel_job(1).state == "cancelled"

    job = local_catalogue.retry_job(1)
    wrap("squeue", f"echo '{job.backend_id}|REVOKED|None'")
    subprocess.run(["bash", Path(job.folder, "job.sh")], check=True)
    assert local_catalogue.sync_jobs()[0].state == "succeeded"
