"""Job folders that are run on a cluster without the database, where all paths differ."""

import os
import shutil
from pathlib import Path

import pytest

from cstardb import Catalogue, CstardbError
from cstardb_compute.schema.job import JobFolder
from support.ensembles import add_with_files, column, row_counts
from support.jobs import profile, run_folder, run_shell, task_states


def test_there_and_back_in_two_trips(cli, local_catalogue):
    add_with_files(local_catalogue, 3)
    site = profile(configs_dirs=["far away/cnfg"])
    assert "cstardb job ingest" in cli("run", "sign", "tiny", "--on", "folder", "--site", site).out
    folder = Path(shutil.move(local_catalogue.job(1).folder, "it's $HOME"))
    shutil.move("cnfg", "elsewhere")
    assert [job.state for job in local_catalogue.sync_jobs(wait=True)] == ["queued"]
    assert "already queued or running" in cli("run", "sign", "tiny").out

    assert run_folder(folder, "--configs-dir", "elsewhere", "--part", "1", "2").returncode == 0
    assert "job 1 is unfinished" in cli("job", "ingest", folder).err
    assert column(local_catalogue, "SELECT DISTINCT number FROM v_signs ORDER BY number") == [1, 3]

    os.renames("elsewhere", "far away/cnfg")
    run_shell(folder / "job.sh")
    for _ in range(2):
        assert cli("job", "ingest", folder, "--json").json[0]["state"] == "succeeded"
        assert row_counts(local_catalogue)["sign"] == 6
    (log,) = local_catalogue.job_logs(1).values()
    assert [line.split(":")[0] for line in log.splitlines()] == ["an2"]


def test_only_a_folder_of_this_catalogue_is_taken(local_catalogue, sqlite_template):
    add_with_files(local_catalogue, 1)
    folder = local_catalogue.run_sign("tiny", on="folder").folder
    with Catalogue(shutil.copy(sqlite_template, "other.sqlite")) as other:
        with pytest.raises(CstardbError, match=r"job\.json: this is no job of the catalogue .*other"):
            other.ingest_job(folder)
        with pytest.raises(CstardbError, match=r"cnfg/job\.json: cannot be read"):
            other.ingest_job("cnfg")


def test_a_retry_asks_only_for_what_is_still_missing(local_catalogue):
    add_with_files(local_catalogue, 3)
    local_catalogue.run_sign("tiny", on="folder", seed=5)
    local_catalogue.cancel_job(1)
    local_catalogue.run_sign("tiny", configs=[2], on="folder")
    with pytest.raises(CstardbError, match=r"job 2 .* retry job 1 when that has ended"):
        local_catalogue.retry_job(1)
    local_catalogue.cancel_job(2)
    assert local_catalogue.retry_job(2, on="local").state == "succeeded"

    before = local_catalogue.job(1), row_counts(local_catalogue)
    assert "#SBATCH --ntasks=2" in local_catalogue.retry_job(1, on="slurm", ranks=2, dry_run=True).script
    assert (local_catalogue.job(1), row_counts(local_catalogue)) == before
    job = local_catalogue.retry_job(1)
    assert (job.backend, task_states(job)) == ("folder", ["pending", "done", "pending"])
    content = JobFolder(Path(job.folder)).read_job()
    assert (content.seed, [task.label for task in content.tasks]) == (5, ["an1", "an3"])
