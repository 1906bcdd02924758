"""Result files from a real job, ingested by hand after something has happened to them."""

import multiprocessing
import resource
import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace
from sqlalchemy import event

from cstardb import Catalogue, CstardbError, JobFailedError
from cstardb.jobs import ingest
from cstardb_compute.schema.job import JobFolder
from support.ensembles import add_with_files, column, row_counts
from support.jobs import task_states, work_through


@pytest.fixture(scope="module")
def computed():
    """Results by task. They are the same for every job of `folder`, so real ranks compute them only once."""
    return {}


@pytest.fixture
def folder(catalogue, computed, monkeypatch):
    """A job that the catalogue knows, and whose ranks ran later and unseen."""
    add_with_files(catalogue, 3)
    with monkeypatch.context() as patch:
        patch.setenv("CSTARDB_MPIEXEC", "false")
        with pytest.raises(JobFailedError, match="mpiexec ended with status 1; 0 of 3"):
            catalogue.run_sign("tiny")
    folder = JobFolder(Path(catalogue.job(1).folder))
    if not computed:
        work_through(folder.path)
        computed |= {number: folder.read_result(number)[0] for number in (1, 2, 3)}
    for result in computed.values():
        folder.write_result(replace(result, job_uuid=folder.read_job().uuid))
    return folder


@pytest.mark.both_databases
def test_several_processes_ingest_at_once(catalogue, url, folder):
    def sync(barrier):
        with Catalogue(url) as own:
            barrier.wait()
            assert own.sync_jobs(1)[0].state == "succeeded"

    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(4)
    processes = [context.Process(target=sync, args=[barrier]) for _ in range(barrier.parties)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert {process.exitcode for process in processes} == {0}
    counts = row_counts(catalogue)
    assert (counts["sign"], counts["scan"]) == (6, 6)
    catalogue.sync_jobs(1)
    assert row_counts(catalogue) == counts


@pytest.mark.parametrize("backend", ["postgresql"])
@pytest.mark.parametrize("moment", ["INSERT INTO sign", "RELEASE SAVEPOINT"])
@pytest.mark.both_databases
def test_a_dropped_connection_loses_nothing(catalogue, postgres, folder, moment, monkeypatch):
    monkeypatch.setattr(ingest, "FILES_AT_ONCE", 1)

    def drop(connection, cursor, statement, *_):
        if statement.startswith(moment) and row_counts(catalogue)["sign"] == 2:
            postgres.execute(f"SELECT pg_terminate_backend({cursor.connection.info.backend_pid}, 10000)")

    event.listen(catalogue._database.engine, "after_cursor_execute", drop)
    with pytest.raises(CstardbError, match="connection"):
        catalogue.sync_jobs(1)
    event.remove(catalogue._database.engine, "after_cursor_execute", drop)
    assert task_states(catalogue.job(1)) == ["done", "pending", "pending"]
    assert catalogue.sync_jobs(1)[0].state == "succeeded"
    assert row_counts(catalogue)["result"] == 12


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_catalogue_that_cannot_be_written_loses_nothing(catalogue, folder):
    """As on a full disk, a write fails in the middle of the transaction."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 16, limits[1]))
    try:
        with pytest.raises(CstardbError, match=r"test\.sqlite: .*disk"):
            catalogue.sync_jobs(1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "failed" not in task_states(catalogue.job(1))
    assert catalogue.sync_jobs(1)[0].state == "succeeded"
    assert row_counts(catalogue)["result"] == 12


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_retry_replaces_a_damaged_result(catalogue, folder):
    folder.result_file(2).write_bytes(b"")
    assert task_states(catalogue.retry_job(1, on="local")) == ["done"] * 3
    assert row_counts(catalogue)["result"] == 12
    assert folder.result_file(2).with_suffix(".attempt1").read_bytes() == b""


def test_results_that_go_in_together_keep_their_own_tasks_and_scans(catalogue, folder):
    catalogue.sync_jobs(1)
    query = """
        SELECT COUNT(*) FROM sign JOIN result own ON own.id = sign.id
        JOIN scan ON scan.id = sign.scan_id AND (scan.field_id, scan.operator_id) = (sign.field_id, sign.operator_id)
        JOIN result base ON base.id = own.builds_on_id AND base.id = scan.id AND base.task_id = own.task_id
        JOIN task ON task.id = own.task_id
        JOIN configuration c ON c.id = task.configuration_id AND c.field_id = sign.field_id"""
    assert column(catalogue, query) == [6]


@pytest.mark.both_databases
def test_faulty_results_are_refused_and_the_good_ones_go_in(catalogue, folder):
    file, good = folder.result_file(2), folder.result_file(2).read_bytes()

    def rewritten(change):
        file.write_bytes(good)
        result = folder.read_result(2)[0]
        change(result.output["scans"])
        folder.write_result(result)

    faults = [
        (lambda: file.write_bytes(good[:200]), "damaged or incomplete"),
        (lambda: file.write_bytes(b""), "full disk"),
        (lambda: file.write_bytes(good[:200].ljust(len(good), b"\0")), "damaged or incomplete"),
        (lambda: file.write_bytes(good.replace(b'"sign":1', b'"sign":-1')), "does not match its checksum"),
        (lambda: file.write_bytes(good.replace(b'"version":1', b'"version":99')), "needs a newer cstardb"),
        (lambda: shutil.copy(folder.result_file(1), file), "another job or configuration"),
        (
            lambda: folder.write_result(replace(folder.read_result(1)[0], task=2)),
            "another job or configuration",
        ),
        (lambda: rewritten(lambda scans: scans.pop()), "other quarks"),
        (
            lambda: rewritten(lambda scans: scans[1]["signs"][0].update(sign=-1, crossings=1)),
            "certificate does not prove",
        ),
        (lambda: rewritten(lambda scans: scans[1]["signs"][0].update(lambda_min=float("nan"))), "not finite"),
        (lambda: rewritten(lambda scans: scans[1]["signs"][0].update(crossings=1)), "constraint"),
    ]
    for damage, cause in faults:
        damage()
        (job,) = catalogue.sync_jobs(1)
        assert (job.state, [task.state for task in job.tasks]) == ("failed", ["done", "failed", "done"])
        assert job.tasks[1].message.startswith(str(file))
        assert cause in job.tasks[1].message
        assert column(catalogue, "SELECT number FROM v_signs ORDER BY number") == [1, 1, 3, 3]
        assert row_counts(catalogue)["result"] == 8
    file.write_bytes(good)
    assert catalogue.sync_jobs(1)[0].state == "succeeded"
