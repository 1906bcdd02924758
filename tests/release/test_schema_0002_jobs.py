"""Jobs of every kind that commit 7bfc68e launched and computed, but did not ingest."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import create_engine

import cstardb_migrations
from cstardb import Catalogue, CstardbError
from cstardb_compute.schema.job import JobFolder
from support.ensembles import tuples

FILES = Path(__file__).parent / "data" / "schema-0002"


def restore(*changes):
    shutil.copytree(FILES / "jobs", "jobs")
    engine = create_engine("sqlite:///old.sqlite")
    with engine.begin() as connection:
        cstardb_migrations.upgrade(connection, "0002")
    engine.dispose()
    with closing(sqlite3.connect("old.sqlite")) as connection:
        connection.executescript(";".join([(FILES / "rows.sql").read_text(), *changes]))
    Catalogue.upgrade("old.sqlite")
    return Catalogue("old.sqlite")


@pytest.fixture
def upgraded():
    with restore() as catalogue:
        yield catalogue


def test_its_results_give_the_numbers_that_it_gave(upgraded):
    assert [job.state for job in upgraded.sync_jobs()] == ["succeeded"] * 5
    for query, numbers in {
        "sign, lambda_min FROM v_signs": (1, 0.6329861252490799),
        "ln_w, ln_w_error FROM v_factors": (0.0028611009147641677, 0.0016632581253645529),
        "qhat_min, qhat_max FROM v_spectra": (1.1765707552016085, 6.594561664498404),
        "e_su3_clover, charge FROM v_flow WHERE t = 0.2": (0.7020894664375811, 0.004621300698451454),
        "value FROM v_correlators WHERE channel = 'P' AND t = 1": (8.547956098977421,),
    }.items():
        assert tuples(upgraded, f"SELECT {query}") == [pytest.approx(numbers, rel=1e-13)]


def test_its_jobs_can_be_retried(upgraded):
    for result in Path("jobs").glob("*/results/1.json"):
        result.unlink()
    jobs = [upgraded.cancel_job(job.id, force=True) for job in upgraded.jobs()]
    for job in jobs:
        folder = JobFolder(Path(job.folder))
        before = folder.read_job()
        upgraded.retry_job(job.id, on="folder")
        assert folder.read_job() == before
        upgraded.cancel_job(job.id)


def test_a_quenched_job_of_its_demo_is_closed_and_passes_for_no_rhmc():
    with restore(
        """UPDATE activity SET kind = 'run generate', parameters = '{"quenched": true}' WHERE id = 3""",
        "UPDATE job SET kind = 'generate' WHERE activity_id = 3",
    ) as catalogue:
        job = catalogue.job(1)
        assert (job.kind, job.state) == ("quenched demo", "cancelled")
        assert [job.id for job in catalogue.sync_jobs()] == [2, 3, 4, 5]
        with pytest.raises(CstardbError, match="no job of kind 'quenched demo'"):
            catalogue.retry_job(1)
