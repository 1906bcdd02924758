"""Result files from a real job, ingested by hand after something has happened to them."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from msgspec.structs import replace

from cstardb import Catalogue, JobFailedError
from cstardb.jobs import local
from cstardb_compute.schema.job import JobFolder
from support.ensembles import add_with_files, column, row_counts


@pytest.fixture
def folder(catalogue, monkeypatch):
    """A job that the catalogue knows, and whose ranks ran later and unseen."""
    add_with_files(catalogue, 3)
    launcher = local.find_launcher()
    monkeypatch.setenv("CSTARDB_MPIEXEC", "false")
    with pytest.raises(JobFailedError, match="mpiexec ended with status 1; 0 of 3"):
        catalogue.run_sign("tiny")
    path = Path(catalogue.job(1).folder)
    subprocess.run([*launcher, "-n", "1", sys.executable, "-m", "cstardb_compute", path], check=True)
    return JobFolder(path)


def test_ingest_may_be_repeated_and_run_twice_at_once(catalogue, url, folder):
    def sync(_):
        with Catalogue(url) as own:
            return own.sync_jobs(1)[0].state

    assert list(ThreadPoolExecutor(3).map(sync, range(3))) == ["succeeded"] * 3
    counts = row_counts(catalogue)
    assert (counts["sign"], counts["scan"]) == (6, 6)
    catalogue.sync_jobs(1)
    assert row_counts(catalogue) == counts


def test_faulty_results_are_refused_and_the_good_ones_go_in(catalogue, folder):
    file, good = folder.result_file(2), folder.result_file(2).read_bytes()

    def rewritten(change):
        file.write_bytes(good)
        result = folder.read_result(2)[0]
        change(result.output["scans"])
        folder.write_result(result)

    faults = [
        (lambda: file.write_bytes(good[:200]), "damaged or incomplete"),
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
