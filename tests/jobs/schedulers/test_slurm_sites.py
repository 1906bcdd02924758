"""A real Slurm as sites have it: slow to answer, with limits, holds and requeues, or one of several clusters."""

import re
import time
from pathlib import Path

import pytest

from cstardb import CstardbError, JobFailedError
from cstardb.jobs.schedulers import local
from support.ensembles import add_with_files, flavour
from support.jobs import profile
from support.processes import in_a_process_that_ends, wait_until

KEEP_FOR_LATER = """printf '%q ' sbatch "$@" > later"""


@pytest.fixture
def submit(local_catalogue, slurm):
    add_with_files(local_catalogue, 3, flavours=flavour("u"))
    return lambda **keys: local_catalogue.run_sign("tiny", on="slurm", site=profile(**keys))


@pytest.mark.parametrize(
    "ending",
    [
        "echo 'sbatch: error: Batch job submission failed: Socket timed out on send/recv operation' >&2; exit 1",
        "echo 'sbatch: error: Batch job submission failed: Zero Bytes were transmitted or received' >&2; exit 1",
        "echo 'sbatch: error: Unable to contact slurm controller (receive failure)' >&2; exit 1",
        "echo 'sbatch: checking the budget' >&2; kill -KILL $$",
        "kill -INT $PPID; exec sleep 10",
        "exit 0",
    ],
    ids=["timeout", "zero bytes", "receive failure", "killed", "interrupted", "no number"],
)
def test_a_job_that_slurm_lists_late_is_not_submitted_twice(local_catalogue, slurm, submit, wrap, ending):
    wrap("sbatch", f"{KEEP_FOR_LATER}; {ending}")
    in_a_process_that_ends(lambda: submit(options="--hold"))
    wrap("sbatch", None)
    (job,) = local_catalogue.sync_jobs()
    assert (job.state, job.message.startswith("Slurm has not confirmed it")) == ("queued", True)
    with pytest.warns(UserWarning, match="already queued"):
        assert submit() is None
    number = slurm.ask("bash", "later").strip()
    assert [(job.state, job.backend_id) for job in local_catalogue.sync_jobs()] == [("queued", number)]


@pytest.mark.parametrize("state", ["failed", pytest.param("cancelled", marks=pytest.mark.validation)])
def test_a_job_that_was_given_up_computes_nothing(local_catalogue, slurm, submit, wrap, monkeypatch, state):
    wrap("sbatch", f"{KEEP_FOR_LATER}; echo 'Socket timed out' >&2; exit 1")
    with pytest.raises(CstardbError, match="job 1 may still go on"):
        submit()
    wrap("sbatch", None)
    if state == "failed":
        monkeypatch.setattr(local, "_SUBMISSION_SECONDS", 0)
    assert (
        local_catalogue.sync_jobs()[0] if state == "failed" else local_catalogue.cancel_job(1)
    ).state == state
    number = slurm.ask("bash", "later").strip()
    wait_until(lambda: slurm.jobs()[number] == "COMPLETED")
    assert list(local_catalogue.job_logs(1).values()) == ["cstardb gave this job up before Slurm listed it\n"]


def test_a_refusal_stands_even_if_slurm_then_falls_silent(submit, wrap):
    wrap("squeue", "exit 1")
    wrap("scontrol", '[[ "$*" = *config ]] && real "$@"')
    with pytest.raises(JobFailedError, match="invalid partition"):
        submit(partition="gpu")


def test_ranks_get_the_set_up_whatever_is_exported(local_catalogue, submit, monkeypatch):
    for variable in ("SBATCH_EXPORT", "SLURM_EXPORT_ENV", "SRUN_EXPORT_ENV"):
        monkeypatch.setenv(variable, "NONE")
    python = "/bin/sh -c 'echo seen $MODULE $OMP_NUM_THREADS'"
    submit(
        options="--export=NONE",
        setup="export MODULE=mpi",
        launcher="srun",
        python=python,
    )
    local_catalogue.sync_jobs(wait=True)
    assert "seen mpi 1\n" in "".join(local_catalogue.job_logs(1).values())


@pytest.mark.parametrize(
    ("second_run", "ending"),
    [
        pytest.param("true", "succeeded", marks=pytest.mark.validation),
        ("modul load mpi", "failed .*FAILED: .*modul: command not found"),
    ],
)
def test_only_the_last_run_of_a_requeued_job_counts(local_catalogue, slurm, submit, second_run, ending):
    words = "slurmstepd: error: *** JOB 1 ON node CANCELLED AT 2025-01-01T00:00:00 DUE TO PREEMPTION ***"
    job = submit(
        options="--requeue",
        setup=f"[ -e again ] || {{ echo '{words}'; touch again; exec sleep 60; }}; {second_run}",
    )
    wait_until(Path(job.folder, "again").exists)
    slurm.ask("scontrol", "requeuehold", job.backend_id)
    wait_until(lambda: "held" in (local_catalogue.sync_jobs()[0].message or ""))
    assert local_catalogue.job(1).state == "queued"
    # Slurm would wait for two minutes. The node refuses the job only within the second of its last end.
    time.sleep(1.2)
    slurm.ask("scontrol", "update", f"jobid={job.backend_id}", "starttime=now")
    slurm.ask("scontrol", "release", job.backend_id)
    (job,) = local_catalogue.sync_jobs(wait=True)
    assert re.match(ending, f"{job.state} {job.message}")


def test_a_newer_slurm_has_other_words_for_a_cancellation(local_catalogue, slurm, submit, wrap):
    job = submit(options="--hold")
    words = "error: *** JOB 1 ON n1 CANCELLED AT 2025-06-01T10:00:00 DUE to SIGNAL Terminated ***"
    Path(job.folder, "log.txt").write_text(words)
    wrap("squeue", "true")
    wrap(
        "scontrol",
        """[[ "$*" = *config ]] && real "$@" || { echo 'Invalid job id specified' >&2; exit 1; }""",
    )
    assert local_catalogue.sync_jobs()[0].state == "cancelled"


@pytest.mark.parametrize(
    ("change", "array"),
    [
        ("/^MaxArraySize/s/1001/3/", ["1-2"]),
        ("/^MaxArraySize/s/1001/0/", []),
        ("/^SchedulerParameters/s/$/,max_array_tasks=2/", ["1-2"]),
        ("", ["1-3"]),
    ],
)
def test_an_array_is_no_longer_than_slurm_allows(local_catalogue, submit, wrap, change, array):
    wrap("scontrol", f"""real "$@" | sed '{change}'""")
    site = profile(configs_per_job=1, options="--hold")
    planned = local_catalogue.run_sign("tiny", on="slurm", site=site, dry_run=True).script
    submitted = Path(local_catalogue.run_sign("tiny", on="slurm", site=site).folder, "job.sh").read_text()
    assert [re.findall("--array=(.*)", script) for script in (planned, submitted)] == [array, array]


@pytest.mark.validation
def test_a_real_limit_on_arrays(local_catalogue, slurm, submit):
    usual = slurm.conf.read_text()
    slurm.conf.write_text(f"{usual}MaxArraySize=3\n")
    try:
        slurm.restart()
        submit(configs_per_job=1)
        assert local_catalogue.sync_jobs(wait=True)[0].state == "succeeded"
    finally:
        slurm.conf.write_text(usual)
        slurm.restart()


@pytest.mark.parametrize(
    ("hold", "advice", "elements"),
    [("uhold", "`scontrol release {}`", 3), ("hold", "an administrator releases it", 1)],
)
def test_whoever_waits_is_told_of_a_hold(local_catalogue, slurm, submit, hold, advice, elements):
    number = submit(configs_per_job=3 // elements, options="--begin=now+1hour").backend_id
    slurm.ask("scontrol", hold, number)
    slurm.ask("scancel", f"{number}_1" if elements > 1 else "--name=none")
    told = []

    def notify(remark):
        told.append(remark)
        slurm.ask("scancel", number)

    assert local_catalogue.sync_jobs(wait=True, notify=notify)[0].state == "cancelled"
    assert told[0].endswith(f"it is held, and will not start until {advice.format(number)}")


def test_nobody_waits_for_a_dependency_that_has_failed(cli, local_catalogue, slurm, submit):
    other = slurm.ask("sbatch", "--parsable", "--hold", "--wrap=true").strip()
    submit(options=f"--dependency=afterok:{other}")
    slurm.ask("scancel", other)
    outcome = cli("job", "sync", "--wait", 1)
    assert outcome.status == 1
    assert "has not ended as required (DependencyNeverSatisfied)" in outcome.err


def test_limits_that_pass_are_told_from_those_that_do_not(local_catalogue, submit, wrap):
    def notify(remark):
        raise InterruptedError(remark)

    submit(options="--hold")
    for reason in ("QOSMaxWallDurationPerJobLimit", "AssocMaxCpuPerNode", "QOSMinNode", "QOSNotAllowed"):
        wrap("squeue", f'real "$@" | sed s/JobHeldUser/{reason}/')
        assert f"({reason}): cancel it" in local_catalogue.sync_jobs(wait=True, notify=notify)[0].message
    for reason, advice in {
        "QOSMaxJobsPerUserLimit": "",
        "QOSUsageThreshold": "",
        "AssocGrpCPURunMinutesLimit": "",
        "AssocGrpCPUMinutesLimit": "; the computing time of its account or QOS is used up",
    }.items():
        wrap("squeue", f'real "$@" | sed s/JobHeldUser/{reason}/')
        with pytest.raises(InterruptedError, match=rf"\({reason}\){advice}$"):
            local_catalogue.sync_jobs(wait=True, notify=notify)


@pytest.mark.parametrize("variable", ["SBATCH_CLUSTERS", "SLURM_CLUSTERS"])
def test_a_cluster_that_the_environment_names(local_catalogue, submit, monkeypatch, variable):
    for value, cause in {"other": "cannot be reached", "test,other": "several", "all": "several"}.items():
        monkeypatch.setenv(variable, value)
        with pytest.raises(CstardbError, match=f"with {variable}={value}, .*{cause}"):
            submit()
    assert local_catalogue.jobs() == []
    monkeypatch.setenv(variable, "test")
    submit(options="--hold")
    monkeypatch.setenv(variable, "other")
    assert local_catalogue.sync_jobs()[0].message == "waiting in Slurm (JobHeldUser)"
    assert local_catalogue.cancel_job(1).state == "cancelled"


@pytest.mark.parametrize("variable", ["SBATCH_CLUSTERS", "SLURM_CLUSTERS", None])
def test_a_job_is_followed_on_the_cluster_that_has_it(
    local_catalogue, slurm, submit, wrap, monkeypatch, variable
):
    """Several clusters need Slurm's accounting, so the real one plays `far`, and one without jobs is at hand."""
    far = '[ "$SLURM_CLUSTERS" = far ] && unset SLURM_CLUSTERS'
    at_hand = "echo ClusterName = test; echo No jobs in the system"
    wrap("scontrol", f'if {far}; then real "$@" | sed /^ClusterName/s/test/far/; else {at_hand}; fi')
    wrap("squeue", f'{far} && echo "CLUSTER: far" && real "$@"')
    wrap("scancel", f'{far} && real "$@"')
    wrap("sbatch", f'{far if variable else "true"} && echo "$(real "$@");far"')
    with monkeypatch.context() as patch:
        if variable:
            patch.setenv(variable, "far")
        number = submit(options="--hold").backend_id
    assert local_catalogue.sync_jobs()[0].message == "waiting in Slurm (JobHeldUser)"
    assert local_catalogue.cancel_job(1).state == "cancelled"
    assert slurm.jobs()[number] == "CANCELLED"
