import json
import re
import shlex
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from cstardb import CstardbError, JobFailedError
from cstardb.jobs.schedulers.local import find_launcher
from support.ensembles import (
    CSTARDB,
    add_ensemble,
    add_with_files,
    column,
    flavour,
    row_counts,
    rows_of,
    tuples,
    write_fields,
)
from support.jobs import compute, jobs_on_the_lasting_rank, stalled, task_states
from support.processes import is_running, wait_until


@pytest.fixture
def started_rank():
    """For a test that is not about the start of its rank."""
    with jobs_on_the_lasting_rank(most_ranks=1):
        yield


def test_only_missing_work_is_done(catalogue):
    add_with_files(catalogue, 3, "Q*D-4 (it's $HOME)")
    name, reports = "Q*D-4 (it's $HOME)", []
    first = catalogue.run_sign(
        name, configs="1-2", ranks=2, seed=7, progress=lambda *counts: reports.append(counts)
    )
    assert reports == [(0, 2), (1, 2), (2, 2)]
    assert [task.label for task in compute(catalogue.run_sign, name, method="paper").tasks] == ["an3"]
    assert catalogue.run_sign(name) is None
    again = compute(catalogue.run_sign, name, configs=[1], again=True, seed=7)
    query = "SELECT number, job FROM v_signs WHERE flavour = 'u' ORDER BY number"
    assert tuples(catalogue, query) == [(1, again.id), (2, first.id), (3, first.id + 1)]
    old, new = column(catalogue, "SELECT lambda_min FROM sign WHERE operator_id = 1 AND field_id = 1")
    assert old == new  # The same seed, on another number of ranks.
    assert tuples(catalogue, "SELECT state, done, ranks, seed FROM v_jobs WHERE job = 1") == [
        ("succeeded", 2, 2, 7)
    ]


def test_provenance_leads_to_the_job_the_code_and_the_file(catalogue):
    (path,) = add_with_files(catalogue, 1)
    job = compute(catalogue.run_sign, "tiny", seed=3)
    (row,) = catalogue.sql("SELECT * FROM v_provenance WHERE record = 'sign' AND flavour = 'd'")
    assert (row["job"], row["seed"], row["path"], row["user_name"]) == (job.id, 3, str(path), job.user)
    assert json.loads(row["parameters"])["method"] == "fast"
    assert {"numba", "numpy", "mpi", "cpu"} <= json.loads(row["libraries"]).keys()
    definition, registration, signs = catalogue.provenance("tiny").children
    assert definition.children[0].details["path"].endswith("ensemble.toml")
    assert registration.children[0].details["sha256"] == row["sha256"]
    assert (signs.details["code_version"], signs.children[0].label) == (
        row["code_version"],
        "an1: sign u = +1, sign d = +1",
    )


def test_equal_quarks_on_equal_fields_are_computed_once(local_catalogue):
    paths = add_with_files(local_catalogue, 1)
    compute(local_catalogue.run_sign, "tiny")
    for name, cstar in (("same", 3), ("other-boundaries", 1)):
        add_ensemble(local_catalogue, name, flavour("up"), cstar=cstar)
        local_catalogue.add_configurations(name, paths)
    assert local_catalogue.run_sign("same") is None
    assert column(local_catalogue, "SELECT ensemble FROM v_signs WHERE flavour = 'up'") == ["same"]


def test_changed_and_vanished_files_fail_alone_until_a_copy_serves(catalogue, started_rank):
    paths = add_with_files(catalogue, 4)
    kept = shutil.copytree("cnfg", "kept")
    shutil.copy(paths[3], paths[0])
    paths[2].unlink()
    with pytest.raises(JobFailedError) as error:
        catalogue.run_sign("tiny")
    summary, changed, vanished = str(error.value).splitlines()
    assert summary == "job 1 failed: 2 of 4 tasks are done and stored"
    assert f"{paths[0]}: the file has changed" in changed
    assert f"{paths[2]}: cannot be read" in vanished
    assert column(catalogue, "SELECT DISTINCT number FROM v_signs ORDER BY number") == [2, 4]
    catalogue.add_configurations("tiny", kept)
    catalogue.add_configurations("tiny", shutil.copytree(kept, "newest"))
    shutil.rmtree("newest")
    assert [task.label for task in compute(catalogue.run_sign, "tiny").tasks] == ["an1", "an3"]


def test_an_undetermined_sign_is_stored_as_such(cli, local_catalogue, started_rank):
    crossing = -1.3116159939658498  # The last of `independent.crossing_masses` for this field and quark.
    add_ensemble(local_catalogue, flavours=flavour("u", 0.5 / (crossing + 4)))
    local_catalogue.add_configurations("tiny", write_fields("cnfg", [2], roughness=0.55))
    assert "undetermined" in cli("run", "sign", "tiny").err
    assert tuples(local_catalogue, "SELECT sign, crossings FROM v_signs") == [(None, None)]
    assert "run: cstardb run sign tiny --configs 2 --again" in cli("analyse", "tiny").err


def test_a_solver_that_does_not_converge_fails_the_job(local_catalogue, started_rank):
    add_with_files(local_catalogue, 2)
    with pytest.raises(JobFailedError, match="an2: the Lanczos solver did not converge in 5 iterations"):
        local_catalogue.run_sign("tiny", max_iterations=5)
    assert row_counts(local_catalogue)["result"] == 0


def test_a_rank_that_raises_ends_the_job(local_catalogue, monkeypatch):
    add_with_files(local_catalogue, 2)
    monkeypatch.setenv("CSTARDB_VECTOR_BITS", "100")
    with pytest.raises(JobFailedError, match=r"job 1 failed: rank \d: CSTARDB_VECTOR_BITS must be"):
        local_catalogue.run_sign("tiny", ranks=2)


def test_requests_that_cannot_run_leave_no_job(local_catalogue, monkeypatch):
    add_with_files(local_catalogue, 1)
    for options, cause in [
        ({"ranks": 0}, "number of ranks"),
        ({"seed": -1}, "seed"),
        ({"method": "slow"}, "fast or paper"),
        ({"work_dir": "ensemble.toml"}, "cannot write a job folder"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.run_sign("tiny", **options)
    with rows_of(local_catalogue) as rows:
        rows.configurations([9])
    with pytest.raises(CstardbError, match="an9 has no file"):
        local_catalogue.run_sign("tiny")
    monkeypatch.setenv("CSTARDB_MPIEXEC", "no-such-launcher")
    with pytest.raises(CstardbError, match="no-such-launcher"):
        local_catalogue.run_sign("tiny", configs="1")
    assert local_catalogue.jobs() == []


@contextmanager
def launched(is_under_way, *options):
    """A command that has got this far with its job, and the processes below it."""
    command = psutil.Popen([*CSTARDB, "run", "sign", "tiny", *options], stderr=subprocess.PIPE, text=True)
    wait_until(is_under_way)
    family = command.children(recursive=True)
    try:
        yield command, family
        wait_until(lambda: not any(map(is_running, family)))
    finally:
        for process in filter(is_running, [command, *family]):
            process.kill()
        command.communicate()


@contextmanager
def midway(catalogue, *options):
    """Two of three tasks are stored."""
    with (
        stalled(add_with_files(catalogue, 3, flavours=flavour("u"))[2]),
        launched(lambda: len(catalogue.sql("SELECT id FROM sign")) == 2, *options) as processes,
    ):
        yield processes


def check_that_a_second_run_finishes_the_rest(catalogue, state):
    (job,) = catalogue.jobs()
    assert (job.state, task_states(job).count("done")) == (state, 2)
    assert len(compute(catalogue.run_sign, "tiny").tasks) == 1
    assert row_counts(catalogue)["sign"] == 3


def test_a_rank_that_dies_ends_the_job_and_leaves_no_shared_memory(local_catalogue):
    with midway(local_catalogue, "--ranks", "2") as (command, family):
        ranks = [process for process in family if not process.children()]
        mapped = "".join(Path(f"/proc/{rank.pid}/maps").read_text() for rank in ranks)
        ranks[0].kill()
        assert "a rank died: Killed (signal 9)" in command.communicate(timeout=60)[1]
        assert command.returncode == 1
    assert {Path(name).exists() for name in re.findall(r"/dev/shm/mpich_\w+", mapped)} == {False}
    check_that_a_second_run_finishes_the_rest(local_catalogue, "failed")


def test_an_interrupted_command_stops_its_ranks_and_keeps_their_work(local_catalogue):
    with midway(local_catalogue) as (command, _):
        command.terminate()
        assert command.communicate(timeout=60)[1].splitlines()[-1].startswith("Interrupted.")
        assert command.returncode != 0
    check_that_a_second_run_finishes_the_rest(local_catalogue, "cancelled")


def test_sync_collects_a_job_whose_command_was_killed(local_catalogue, monkeypatch):
    add_with_files(local_catalogue, 2)
    Path("launcher").write_text(f'until [ -e go ]; do sleep 0.05; done; {shlex.join(find_launcher())} "$@"')
    monkeypatch.setenv("CSTARDB_MPIEXEC", "sh launcher")
    with launched(lambda: any(job.backend_id for job in local_catalogue.jobs())) as (command, _):
        command.kill()
        command.wait()
        assert [job.state for job in local_catalogue.sync_jobs()] == ["running"]
        Path("go").touch()
    assert [job.state for job in local_catalogue.sync_jobs()] == ["succeeded"]
    assert row_counts(local_catalogue)["sign"] == 4
    assert local_catalogue.run_sign("tiny") is None


@pytest.fixture
def small_disk():
    (disk := Path("disk").resolve()).mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", disk]).returncode:
        pytest.skip("a small disk can only be mounted by root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.validation
def test_a_job_whose_disk_fills_up_is_completed_elsewhere(local_catalogue, small_disk):
    def fill(done, total):
        if done == 1:
            with suppress(OSError):
                (small_disk / "filler").write_bytes(bytes(1 << 20))

    add_with_files(local_catalogue, 24)
    with pytest.raises(JobFailedError, match=r"the disk of .* is full; [1-9]\d* of 24 tasks are done"):
        local_catalogue.run_sign("tiny", work_dir=small_disk, progress=fill)
    with pytest.raises(CstardbError, match="No space left on device; choose another with --work-dir"):
        local_catalogue.retry_job(1)
    assert local_catalogue.retry_job(1, work_dir="roomy").state == "succeeded"
    assert row_counts(local_catalogue)["sign"] == 48


@pytest.mark.filterwarnings("ignore:the flows end")
@pytest.mark.parametrize(
    ("kind", "ranks", "kernel"),
    [("flow", 2, "flow_stage"), pytest.param("sign", 4, "local_plus_hop", marks=pytest.mark.validation)],
)
def test_ranks_start_together_on_an_empty_cache(local_catalogue, monkeypatch, kind, ranks, kernel):
    add_with_files(local_catalogue, ranks)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("cache").resolve()))
    run = getattr(local_catalogue, f"run_{kind}")
    assert {task.rank for task in run("tiny", ranks=ranks).tasks} == set(range(ranks))
    cached = {file: file.stat().st_mtime_ns for file in Path("cache").rglob("*.nbc")}
    assert any(kernel in file.name for file in cached)
    run("tiny", again=True)
    assert {file: file.stat().st_mtime_ns for file in Path("cache").rglob("*.nbc")} == cached
