"""What is settled before anything runs: who does which work, on which files, and whether it fits."""

import subprocess
from pathlib import Path

import pytest
from sqlalchemy import select

from cstardb import CstardbError
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb_compute.schema.job import memory_per_rank
from support.ensembles import (
    CSTARDB,
    RATIONAL,
    add_with_files,
    column,
    flavour,
    forging,
    row_counts,
    write_fields,
)
from support.jobs import content_of, profile


@pytest.mark.both_databases
def test_commands_that_start_together_launch_the_work_once(catalogue, url):
    add_with_files(catalogue, 5)
    command = [*CSTARDB, "run", "sign", "tiny", "--on", "folder", "--db", url]
    commands = [subprocess.Popen([*command, "--configs", numbers]) for numbers in ("1-4", "2-5")]
    assert [started.wait() for started in commands] == [0, 0]
    assert column(catalogue, "SELECT label FROM task ORDER BY label") == [f"an{n}" for n in range(1, 6)]


@pytest.mark.filterwarnings("ignore:job . .* is already queued")
def test_jobs_overlap_across_kinds_and_targets(local_catalogue):
    def request(kind, name="tiny", **options):
        job = getattr(local_catalogue, f"run_{kind}")(name, on="folder", **options)
        return job and content_of(job).tasks[0].request

    add_with_files(local_catalogue, 1, flavours=flavour("u", extra=RATIONAL) + flavour("d", qhat=-2))
    local_catalogue.add_target("tiny", "lighter", kappa={"u": 0.121})
    assert request("sign")
    assert [quarks["kappas"] for quarks in request("sign", "lighter")["quarks"]] == [[0.121]]
    assert request("reweight")["signs"] is None
    assert request("reweight", sources=99) is request("sign", again=True) is None
    assert request("flow", t_max=1)
    assert request("flow", t_max=0.4) is None
    assert request("flow", t_max=2)
    assert request("mesons")
    assert request("mesons") is None
    assert request("mesons", dressing="string")
    assert all("u" in pair for pair in request("mesons", "lighter")["pairs"])


def test_jobs_that_share_the_signs_can_both_be_retried(local_catalogue):
    add_with_files(local_catalogue, 1, flavours=flavour("u", extra=RATIONAL))
    for run in (local_catalogue.run_sign, local_catalogue.run_reweight):
        local_catalogue.cancel_job(run("tiny", on="folder").id)
    local_catalogue.retry_job(1)
    with pytest.warns(UserWarning, match=r"job 1 \(sign, .* is already queued"):
        (task,) = content_of(local_catalogue.retry_job(2)).tasks
    assert (len(task.request["factors"]), task.request["signs"]) == (1, None)


@pytest.mark.parametrize(
    ("site", "order"), [("lumi", ["lumi", "cnfg", "alps"]), (None, ["cnfg", "alps", "lumi"])]
)
def test_the_copies_of_the_site_come_first(catalogue, site, order):
    add_with_files(catalogue, 1)
    notes = {"lumi": True, "alps": True, "lost": False}
    for place in notes:
        catalogue.add_configurations("tiny", write_fields(place, [1]))
    with forging(catalogue) as session:
        activity = record_activity(session, "test data", {}).id
        copies = session.scalars(select(models.Location.id).order_by(models.Location.id)).all()[1:]
        for copy, (place, is_there) in zip(copies, notes.items(), strict=True):
            session.get_one(models.Location, copy).site = place
            session.add(models.LocationNote(location_id=copy, is_there=is_there, activity_id=activity))
    (task,) = content_of(catalogue.run_sign("tiny", on="folder", site=site and profile(f"{site}.toml"))).tasks
    assert [Path(path).parent.name for path in task.field.paths] == order


def test_the_split_reaches_the_job_and_its_retry(cli, local_catalogue):
    add_with_files(local_catalogue, 2)
    for options, cause in [
        (("--split", "2,1"), "cannot read the split"),
        (("--split", "1,2,1,1"), "cannot be split 1,2,1,1"),
        (("--split", "2,1,1,1", "--ranks", 3), "must be a multiple of 2"),
    ]:
        assert cause in cli("run", "sign", "tiny", *options).err
    job = local_catalogue.run_sign("tiny", on="folder", split="2,1,1,1", ranks=8)
    assert (job.id, job.ranks, content_of(job).split) == (1, 4, (2, 1, 1, 1))
    for change, split in (({}, (2, 1, 1, 1)), ({"split": "1,1,1,1"}, (1, 1, 1, 1))):
        local_catalogue.cancel_job(1)
        assert content_of(local_catalogue.retry_job(1, **change)).split == split


def test_a_job_that_will_not_fit_is_refused(cli, local_catalogue):
    add_with_files(local_catalogue, 4)
    each = memory_per_rank(content_of(local_catalogue.run_sign("tiny", on="folder")))
    local_catalogue.cancel_job(1)
    before = row_counts(local_catalogue)
    site = profile(node_memory=f"{2.5 * each / 2**20:.0f}M", nodes=1)
    command = ("run", "sign", "tiny", "--on", "folder", "--site", site, "--ranks")
    refused, planned = cli(*command, 3), cli(*command, 3, "--dry-run")
    assert (refused.status, planned.status, row_counts(local_catalogue)) == (1, 0, before)
    assert all("the 3 that share a node" in outcome.err for outcome in (refused, planned))
    assert "memory" not in cli(*command, 2, "--dry-run").err
    assert cli(*command, 3, "--ignore-memory").status == 0


def test_the_memory_of_this_machine_is_respected(local_catalogue, monkeypatch):
    add_with_files(local_catalogue, 1)
    monkeypatch.setattr("cstardb.jobs.attempt.memory_per_rank", lambda job: 2**50)
    with pytest.raises(CstardbError, match=r"a rank needs about 1048576\.0 GiB, but this machine has"):
        local_catalogue.run_sign("tiny")
