"""Jobs in a real Slurm. Where it cannot be made to misbehave, a wrapper alters what its programs print."""

import re
import shlex
import shutil
import signal
from pathlib import Path

import pytest

from cstardb import Catalogue, CstardbError, JobFailedError
from support.collaboration import PASSWORD, with_roles
from support.ensembles import RATIONAL, add_ensemble, add_with_files, flavour, row_counts, tuples
from support.jobs import MANUAL, compute, profile, run_shell, stalled, task_states
from support.processes import in_a_process_that_ends, wait_until

NAME = "Q*D-4 (it's $HOME)"
WEIGHTS = "SELECT number, sign, ln_w FROM v_weights ORDER BY number"


def submit(catalogue, **keys):
    return catalogue.run_sign("tiny", on="slurm", site=profile(**keys))


def start_sleeping(catalogue, slurm, **keys):
    """A job that runs but computes nothing. It ends with exit code 0, at once if the file `end` appears."""
    add_with_files(catalogue, 2)
    end, begun = Path("end").resolve(), Path("begun").resolve()
    job = submit(
        catalogue,
        setup=f"trap 'exit 0' TERM; touch {begun}; until [ -e {end} ]; do sleep 0.1; done; exit 0",
        **keys,
    )
    wait_until(begun.exists)
    return job


def test_signs_and_factors_from_submission_to_analysis(cli, local_catalogue, sqlite_template, slurm):
    quarks = flavour("u", extra=RATIONAL)
    add_with_files(local_catalogue, 5, NAME, quarks)
    site = profile(partition="debug", time_limit="00:05:00", configs_per_job=3, work_dir="it's 100%j #$$HOME")
    signs = cli("run", "sign", NAME, "--on", "slurm", "--site", site, "--json").json["job"]
    assert (signs["state"], Path(signs["folder"]).parent.name) == ("queued", "it's 100%j #$HOME")
    factors = cli("run", "reweight", NAME, "--on", "slurm", "--ranks", 2, "--sources", 2)
    assert "job 1 (sign, by" in factors.err
    assert "Job 2, with 5 configurations, is queued" in factors.out
    assert [job["state"] for job in cli("job", "sync", "--wait", "--json").json][-1] == "succeeded"
    assert {slurm.jobs()[f"{signs['backend_id']}_{part}"] for part in (1, 2)} == {"COMPLETED"}
    assert [text.count("done in") for text in cli("job", "logs", 1, "--json").json.values()] == [3, 2]
    assert row_counts(local_catalogue)["sign"] == 5

    with Catalogue(shutil.copy(sqlite_template, "here.sqlite")) as here:
        add_with_files(here, 5, NAME, quarks)
        compute(here.run_reweight, NAME, sources=2)
        assert tuples(local_catalogue, WEIGHTS) == tuples(here, WEIGHTS)
    analyse = ("analyse", NAME, "--observable", "plaquette_su3", "--json")
    assert (
        cli(*analyse).json == cli(*analyse, "--db", "here.sqlite").json != cli(*analyse, "--unweighted").json
    )


@pytest.mark.validation
@pytest.mark.parametrize("launcher", [{}, {"launcher": "srun"}], ids=["mpiexec", "srun"])
def test_the_manual_with_a_split_lattice(local_catalogue, slurm, launcher):
    add_with_files(local_catalogue, 2, "demo")
    profile("settings/cstardb/sites/default.toml", **launcher)
    commands = re.search(r"(?s)```sh\n(.*?)```", MANUAL.read_text())[1]
    run_shell("-euc", commands.replace("--ranks 2", "--split 2,1,1,1"))
    assert (local_catalogue.job(1).ranks, row_counts(local_catalogue)["sign"]) == (2, 4)


def test_a_contributor_cancels_midway_and_retries(postgres, slurm, monkeypatch):
    people = with_roles(postgres)
    monkeypatch.setenv("CSTARDB_URL", people.url("author"))
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    with people.open("author") as author, people.open("colleague") as colleague:
        with stalled(add_with_files(author, 4)[2]):
            first = submit(author, setup="env")
            wait_until(lambda: task_states(author.sync_jobs(1)[0]).count("done") == 2)
            with pytest.warns(UserWarning, match=r"job 1 \(sign, by author_\d+\) is already running"):
                assert submit(colleague, setup="env") is None
            for action in (colleague.cancel_job, colleague.retry_job):
                with pytest.raises(CstardbError, match=r"you may not \w+ job 1: that is for author"):
                    action(1)
            with pytest.raises(CstardbError, match="job 1 is still running"):
                author.retry_job(1)
            job = author.cancel_job(1)
        assert job.message == f"cancelled by {job.user}; 2 of 4 tasks are done and stored"
        assert (job.state, slurm.jobs()[first.backend_id]) == ("cancelled", "CANCELLED")
        assert author.retry_job(1).backend_id != first.backend_id
        assert [job.state for job in author.sync_jobs(wait=True)] == ["succeeded"]
        assert row_counts(author)["sign"] == 8
        before, after = author.job_logs(1).values()
    assert [f"an{n}: done" in after for n in (1, 2, 3, 4)] == [False, False, True, True]
    assert "SLURM_JOB_ID" in before
    assert "s3cret" not in before + after


def test_a_job_whose_number_was_never_recorded_is_found(local_catalogue, slurm, wrap):
    add_with_files(local_catalogue, 1)
    earlier = slurm.jobs().keys()
    wrap("sbatch", 'real "$@"; kill -KILL $PPID')
    assert in_a_process_that_ends(lambda: submit(local_catalogue, options="--hold")) == -signal.SIGKILL
    wrap("sbatch", None)
    assert local_catalogue.job(1).backend_id is None
    with pytest.warns(UserWarning, match="already queued"):
        assert submit(local_catalogue) is None
    (job,) = local_catalogue.sync_jobs()
    assert {job.backend_id} == slurm.jobs().keys() - earlier
    assert job.message == "waiting in Slurm (JobHeldUser)"
    slurm.ask("scontrol", "release", job.backend_id)
    assert local_catalogue.sync_jobs(wait=True)[0].state == "succeeded"


def test_a_job_that_never_reached_slurm_gives_up_its_work(local_catalogue, slurm, wrap):
    add_with_files(local_catalogue, 1)
    wrap("sbatch", "kill -KILL $PPID")
    in_a_process_that_ends(lambda: submit(local_catalogue))
    wrap("sbatch", None)
    assert submit(local_catalogue, options="--hold").id == 2
    assert "ended before Slurm had the job" in local_catalogue.job(1).message


def test_sbatch_may_fail_after_the_job_was_accepted(local_catalogue, slurm, wrap):
    add_with_files(local_catalogue, 1)
    wrap(
        "sbatch",
        'real "$@" >/dev/null; echo "sbatch: error: Socket timed out on send/recv operation" >&2; exit 1',
    )
    number = submit(local_catalogue, options="--hold").backend_id
    assert slurm.jobs()[number] == "PENDING"


def test_a_refused_submission_is_retried_with_another_profile(local_catalogue, slurm):
    add_with_files(local_catalogue, 1)
    with pytest.raises(JobFailedError, match="job 1 failed: sbatch failed: invalid partition specified: gpu"):
        submit(local_catalogue, partition="gpu")
    job = local_catalogue.retry_job(1, site=profile("held.toml", options="--hold"))
    assert (job.state, "invalid partition" in job.earlier_attempts[0]) == ("queued", True)
    assert local_catalogue.cancel_job(1).state == "cancelled"


def test_nobody_waits_for_a_job_that_cannot_start(cli, local_catalogue, slurm):
    add_with_files(local_catalogue, 3)
    local_catalogue.run_sign("tiny", on="slurm", ranks=3)
    this, every = cli("job", "sync", "--wait", 1), cli("job", "sync", "--wait")
    assert (this.status, every.status) == (1, 0)
    assert all("still queued: it asks for more than its partition has" in x.err for x in (this, every))


@pytest.mark.parametrize(
    "state",
    ["TIMEOUT", *(pytest.param(x, marks=pytest.mark.validation) for x in ("OUT_OF_MEMORY", "NODE_FAIL"))],
)
def test_a_failure_with_exit_code_zero_is_a_failure(cli, local_catalogue, slurm, wrap, state):
    add_with_files(local_catalogue, 1)
    number = submit(local_catalogue, setup="exit 0").backend_id
    wait_until(lambda: "JobState=COMPLETED" in slurm.ask("scontrol", "show", "job", number))
    for program in ("squeue", "scontrol"):
        wrap(program, f'real "$@" | sed s/COMPLETED/{state}/')
    outcome = cli("job", "sync")
    assert outcome.status == 1
    assert f"job 1 failed: Slurm says {state} (" in outcome.err
    assert state in cli("job", "show", 1).out


def test_a_node_that_really_fails(local_catalogue, slurm):
    start_sleeping(local_catalogue, slurm)
    slurm.ask("scontrol", "update", "nodename=localhost", "state=down", "reason=test")
    try:
        (job,) = local_catalogue.sync_jobs(wait=True)
    finally:
        Path("end").touch()
        slurm.restart()
    assert job.state == "failed"
    assert job.message.startswith("Slurm says NODE_FAIL (a node failed); 0 of 2")


@pytest.mark.validation
@pytest.mark.parametrize("is_forgotten", [False, True])
def test_a_real_time_limit(local_catalogue, slurm, is_forgotten):
    """Slurm looks at the clock every 30 seconds."""
    number = start_sleeping(local_catalogue, slurm, time_limit=1).backend_id
    wait_until(lambda: slurm.jobs()[number] == "TIMEOUT", 150)
    assert "ExitCode=0:0" in slurm.ask("scontrol", "show", "job", number)
    if is_forgotten:
        slurm.restart()
    (job,) = local_catalogue.sync_jobs()
    assert job.state == "failed"
    assert job.message.startswith("Slurm says TIMEOUT (the time limit was reached)")


def test_a_silent_slurm_ends_no_job(local_catalogue, slurm, wrap):
    number = start_sleeping(local_catalogue, slurm).backend_id
    assert local_catalogue.sync_jobs()[0].state == "running"
    faults = ["exit 0", "echo 'Socket timed out' >&2; exit 1", 'real "$@" | head -c 9', "echo 'Maintenance!'"]
    for fault in faults:
        wrap("squeue", fault)
        assert [(job.state, job.message) for job in local_catalogue.sync_jobs()] == [("running", None)]
        wrap("scontrol", f'if [[ "$*" = *config ]]; then real "$@"; else {fault}; fi')
        (job,) = local_catalogue.sync_jobs()
        assert job.state == "running"
        assert job.message.startswith("Slurm does not answer")
        with pytest.raises(CstardbError, match="cannot stop job 1: Slurm does not answer"):
            local_catalogue.cancel_job(1)
        wrap("scontrol", None)
    slurm.ask("scancel", number)
    assert local_catalogue.sync_jobs(wait=True)[0].message.startswith("cancelled in Slurm")


def test_an_array_is_not_ended_by_half_an_answer(local_catalogue, slurm, wrap):
    add_with_files(local_catalogue, 2)
    number = submit(local_catalogue, configs_per_job=1, options="--hold").backend_id
    slurm.ask("scancel", f"{number}_1")
    wrap("squeue", f'echo "{number}|CANCELLED|None"')
    assert local_catalogue.sync_jobs()[0].state in ("queued", "running")
    wrap("squeue", None)
    assert local_catalogue.cancel_job(1).state == "cancelled"
    assert slurm.jobs("pending,running") == {}


def test_a_forgotten_job_is_not_mistaken_for_another_of_its_number(local_catalogue, slurm):
    slurm.restart()
    number = start_sleeping(local_catalogue, slurm).backend_id
    slurm.clear()
    slurm.restart()
    assert slurm.ask("sbatch", "--parsable", "--hold", "--wrap=true").strip() == number
    assert local_catalogue.cancel_job(1).message.startswith("cancelled in Slurm")
    assert slurm.jobs() == {number: "PENDING"}


def test_the_accounts_know_what_the_controller_has_forgotten(local_catalogue, slurm, wrap):
    add_with_files(local_catalogue, 2)
    number = submit(local_catalogue, configs_per_job=1, options="--hold").backend_id
    name = slurm.ask("squeue", "--noheader", "--format=%j").strip()
    slurm.restart()
    rows = [
        f"{number}_1|OUT_OF_MEMORY|{name}",
        f"{number}_[2]|CANCELLED by 0|{name}",
        f"{number}|TIMEOUT|other",
    ]
    # Without accounts, the real sacct gets as far as checking its options.
    wrap(
        "sacct",
        f"""real "$@" 2>&1 | grep -qx 'Slurm accounting storage is disabled' && printf '%s\\n' {shlex.join(rows)}""",
    )
    assert local_catalogue.sync_jobs()[0].message.startswith(
        "Slurm says OUT_OF_MEMORY (a node ran out of memory);"
    )


def test_a_renamed_job_is_still_followed(local_catalogue, slurm):
    add_with_files(local_catalogue, 1)
    number = submit(local_catalogue, options="--hold").backend_id
    slurm.ask("scontrol", "update", f"jobid={number}", "name=mine")
    assert slurm.ask("squeue", "--noheader", "--format=%j") == "mine\n"
    assert local_catalogue.sync_jobs()[0].state == "queued"


def test_a_job_of_another_cluster_is_left_alone(local_catalogue, slurm, wrap):
    add_with_files(local_catalogue, 1)
    submit(local_catalogue, options="--hold")
    wrap("scontrol", 'real "$@" | sed "/^ClusterName/s/test/other/"')
    (job,) = local_catalogue.sync_jobs(wait=True)
    assert (job.state, job.message) == ("queued", "it is in Slurm on test, and this is other")
    assert local_catalogue.cancel_job(1, force=True).state == "cancelled"


def test_the_memory_of_the_partition_is_respected(local_catalogue, slurm, wrap):
    add_with_files(local_catalogue, 1)
    wrap("sinfo", 'real "$@" | sed "s/|1$/|64/"')
    with pytest.raises(CstardbError, match="the largest node of the partition has 64 MiB"):
        submit(local_catalogue)
    assert local_catalogue.jobs() == []


def test_replicas_are_generated_side_by_side_and_continue_here(local_catalogue, sqlite_template, slurm):
    query, chain = (
        "SELECT replica, number, sha256 FROM v_configurations ORDER BY 1, 2",
        {"thermalise": 5, "every": 1},
    )
    add_ensemble(local_catalogue, flavours="")
    local_catalogue.run_generate(
        "tiny", count=2, replicas=2, on="slurm", site=profile(configs_per_job=1), **chain
    )
    assert local_catalogue.sync_jobs(1, wait=True)[0].state == "succeeded"
    assert [text.count("done in") for text in local_catalogue.job_logs(1).values()] == [3, 3]
    compute(local_catalogue.run_generate, "tiny", count=3)
    with Catalogue(shutil.copy(sqlite_template, "here.sqlite")) as here:
        add_ensemble(here, flavours="")
        compute(here.run_generate, "tiny", count=3, replicas=2, **chain)
        assert tuples(local_catalogue, query) == tuples(here, query)
