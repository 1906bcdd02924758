"""Imports, merges and amendments judge an ensemble's physics alike."""

from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.storage import models
from support.collaboration import with_roles
from support.ensembles import column, row_counts, rows_of
from support.jobs import work_through
from support.other_physics import add_plain_twin, job_with_a_result, smeared, unsmeared

RESULTS = "SELECT name FROM v_measurements ORDER BY name"


def merge(source, target):
    return target.merge_archive(source.export_archive("sent.cstardb", force=True).path)


def test_a_smeared_run_and_a_plain_one_are_not_merged(catalogue, new, reference):
    smeared(reference)
    unsmeared(reference, "plain")
    catalogue.import_run("plain", "F")
    (other := new()).import_run("tree", "F")
    for source, target in ((other, catalogue), (catalogue, other)):
        before = row_counts(target)
        with pytest.raises(CstardbError, match=r"(?s)nothing was merged.*n_smear 2.*unlike the replica F1r9"):
            merge(source, target)
        assert row_counts(target) == before


@pytest.mark.validation
def test_two_smeared_runs_are_merged(catalogue, new, reference):
    smeared(reference)
    smeared(reference, "second", "F1r3")
    catalogue.import_run("tree", "F")
    (other := new()).import_run("second", "F")
    assert merge(other, catalogue).added["replica"] == 1


@pytest.mark.parametrize("way", ["import", "merge", pytest.param("amendment", marks=pytest.mark.validation)])
def test_wrong_jobs_are_retracted_when_a_setting_turns_up(catalogue, new, reference, way):
    text = add_plain_twin(catalogue, other := new(), reference)
    for run in (catalogue.run_sign, catalogue.run_flow):
        job_with_a_result(catalogue, run)
    if way == "import":
        entry = catalogue.import_run("tree", "F").id
    elif way == "merge":
        assert "job 1 ran without these settings" in merge(other, catalogue).repairs[0]
    else:
        Path("smeared.toml").write_text(text)
        entry = catalogue.amend_ensemble("F", "smeared.toml", reason="it is smeared").id
    assert column(catalogue, RESULTS) == ["of_flow"]
    if way != "merge":
        catalogue.undo(entry, reason="it is not")
        assert column(catalogue, RESULTS) == ["of_flow", "of_sign"]


@pytest.mark.validation
@pytest.mark.parametrize("job_is_by", ["author", "colleague"])
def test_the_import_of_a_contributor_retracts_anybodys_wrong_job(postgres, new, reference, job_is_by):
    people = with_roles(postgres)
    with people.open("author") as author, people.open(job_is_by) as other:
        add_plain_twin(other, new(), reference)
        job_with_a_result(other, other.run_sign)
        entry = author.import_run("tree", "F").id
        assert column(other, RESULTS) == []
        author.undo(entry, reason="it is not smeared")
        assert column(other, RESULTS) == ["of_sign"]


def test_the_signs_of_plain_quarks_on_the_same_fields_do_not_weigh(catalogue, new, reference):
    text = add_plain_twin(catalogue, new(), reference)
    job = job_with_a_result(catalogue, catalogue.run_sign)
    with rows_of(catalogue, "F") as rows:
        rows.activity_id = rows.session.get_one(models.Job, job.id).activity_id
        rows.signs(rows.existing(), "l", [1])
    Path("G.toml").write_text(text.replace('"F"', '"G"').replace("multiplicity = 2", "multiplicity = 1"))
    catalogue.add_ensemble("G.toml")
    catalogue.add_configurations("G", "tree/cnfg")
    with pytest.raises(CstardbError, match=rf"n_smear 2.*retract job {job.id}"):
        catalogue.analyse("G", "plaquette_su3")


@pytest.mark.validation
def test_a_wrong_job_that_was_still_running_stores_nothing(catalogue, new, reference):
    add_plain_twin(catalogue, new(), reference)
    work_through(folder := catalogue.run_spectrum("F", on="folder").folder)
    catalogue.import_run("tree", "F")
    (task,) = catalogue.ingest_job(folder).tasks
    assert (task.state, "n_smear 2" in task.message) == ("failed", True)
    assert column(catalogue, "SELECT COUNT(*) FROM spectrum") == [0]
