"""What earlier releases took from runs without regard to their physics."""

import hashlib
import shutil
from pathlib import Path

import pytest
from sqlalchemy import delete, select

from cstardb import CstardbError
from cstardb.storage import models
from cstardb.upgrade import repairs
from support.ensembles import column, forging
from support.openqxd import Run, copy_of_case, edit
from support.other_physics import DENSITIES, job_with_a_result, ms5, smeared, true_densities, unsmeared

FACTORS = "SELECT DISTINCT flavour FROM v_factors WHERE kind <> 'RWRTM' ORDER BY 1"


def repair(catalogue):
    with catalogue._database.write() as session:
        return repairs.repair(session, "0005")


def as_the_first_release(catalogue, *read):
    """It knew no settings, and it has read these files too."""
    with forging(catalogue) as session:
        parameter = models.SimulationParameter
        session.execute(delete(parameter).where(parameter.name.like("other %")))
        for activity in session.scalars(select(models.Activity).filter_by(kind="import run")):
            activity.parameters = {key: x for key, x in activity.parameters.items() if key != "harmless"}
        for path in map(Path, read):
            sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
            session.merge(models.InputFile(activity_id=activity.id, path=str(path.resolve()), sha256=sha256))


def test_smearing_that_was_overlooked_is_read_from_the_files(catalogue, reference):
    copy_of_case(reference, "fastsum-smeared")
    catalogue.import_run("tree", "F", flavours="l")
    as_the_first_release(catalogue)
    jobs = [job_with_a_result(catalogue, run) for run in (catalogue.run_sign, catalogue.run_flow)]
    Path("tree/F1r2.in").unlink()
    with Path("tree/log/F1r2.log").open("a") as log:
        log.write("Continuation run\n")
    stored, retracted = repair(catalogue)
    assert "[Smearing parameters] n_smear 2" in stored
    assert f"job {jobs[0].id} ran without these settings" in retracted
    assert column(catalogue, "SELECT name FROM v_measurements") == ["of_flow"]
    with pytest.raises(CstardbError, match="n_smear 2"):
        catalogue.run_spectrum("F", configs=1)
    assert repair(catalogue) == ()


@pytest.mark.parametrize(
    "way", ["smeared", *(pytest.param(x, marks=pytest.mark.validation) for x in ("plain", "undo"))]
)
def test_a_run_whose_files_are_gone_takes_no_job_and_no_replica_until_it_is_checked(
    catalogue, reference, way
):
    (smeared if way == "smeared" else unsmeared)(reference, "tree", "F1r2")
    unsmeared(reference, "second")
    catalogue.import_run("tree", "F", flavours="l")
    as_the_first_release(catalogue)
    shutil.copytree("tree", "elsewhere/moved")
    Path("tree/F1r2.in").unlink()
    Path("tree/log/F1r2.log").write_bytes(b"\0\xff")
    (remark,) = repair(catalogue)
    assert catalogue.analyse("F", "plaquette_su3")["plaquette_su3"].N > 1
    for refused in (lambda: catalogue.run_spectrum("F"), lambda: catalogue.import_run("second", "F")):
        with pytest.raises(CstardbError, match="not been checked for smearing"):
            refused()
    if way == "undo":
        catalogue.undo(int(remark.split("cstardb undo ")[1].split()[0]), reason="it is plain")
    else:
        catalogue.import_run("elsewhere/moved", "F")
    with pytest.raises(CstardbError, match="n_smear 2" if way == "smeared" else "no file"):
        catalogue.run_spectrum("F")


@pytest.mark.parametrize("new", ["scratch/F", "work/tree"])
def test_a_tree_that_has_moved_is_found(catalogue, reference, monkeypatch, new):
    """Around its configurations, or in the current folder."""
    copy_of_case(reference, "fastsum-smeared")
    catalogue.import_run("tree", "F", flavours="l")
    as_the_first_release(catalogue)
    shutil.move("tree", new)
    if new == "work/tree":
        monkeypatch.chdir("work")
    else:
        catalogue.relocate("F", f"{new}/cnfg")
    assert ["n_smear 2" in remark for remark in repair(catalogue)] == [True]


def test_what_jobs_found_of_unchecked_quarks_enters_no_analysis(catalogue, reference):
    copy_of_case(reference, "fastsum-smeared")
    catalogue.import_run("tree", "F", flavours="l")
    as_the_first_release(catalogue)
    for run in (catalogue.run_mesons, catalogue.run_flow):
        job_with_a_result(catalogue, run, 5)
    shutil.rmtree("tree")
    (remark,) = repair(catalogue)
    assert catalogue.analyse("F", "of_flow")["of_flow"].value == pytest.approx(2)
    with pytest.raises(CstardbError, match=r"job 1 took the quarks of F to be plain.*not been checked"):
        catalogue.analyse("F", "of_mesons")
    catalogue.undo(int(remark.split("cstardb undo ")[1].split()[0]), reason="it is plain")
    assert catalogue.analyse("F", "of_mesons")["of_mesons"].value == pytest.approx(2)


def test_plain_replicas_beside_smeared_ones_are_in_doubt(catalogue, reference):
    unsmeared(reference, "tree/a", "F1r1")
    smeared(reference, "tree/b")
    catalogue.import_run("tree", "F", flavours="l", harmless="Smearing parameters")
    with forging(catalogue) as session:
        session.execute(
            delete(models.SimulationParameter).where(models.SimulationParameter.name.like("decl%"))
        )
    as_the_first_release(catalogue)
    assert len(repair(catalogue)) == 2
    with pytest.raises(CstardbError, match=r"n_smear 2.*unlike configurations of F1r1"):
        catalogue.analyse("F", "plaquette_su3")
    catalogue.remove_configurations("F", replicas="F1r1", reason="it is plain")
    assert catalogue.analyse("F", "plaquette_su3")["plaquette_su3"].N > 1


@pytest.mark.parametrize(
    ("isw", "is_gone"), [(0, False), pytest.param(1, False, marks=pytest.mark.validation), (0, True)]
)
def test_factors_of_another_clover_term_no_longer_weigh(catalogue, reference, isw, is_gone):
    copy_of_case(reference, "ms1-other-clover")
    edit("tree/log/X.ms1.log", "isw = 0", f"isw = {isw}")
    catalogue.import_run("tree", "X", flavours="l", exclude=["ms1.in", "*.ms1.log"], factors="RWTM1_EO:l")
    as_the_first_release(catalogue, "tree/log/X.ms1.log")
    if is_gone:
        shutil.rmtree("tree")
    assert len(repair(catalogue)) == 1 - isw
    if not isw:
        with pytest.raises(
            CstardbError, match="files of ms1 are gone" if is_gone else "RWTM of l is missing"
        ):
            catalogue.analyse("X", "plaquette_su3")


def test_ranges_of_another_kappa_are_retracted(catalogue, reference):
    copy_of_case(reference, "ms2-input-edited")
    edit("tree/log/Q.ms2.log", "0.100000", "0.120000")
    catalogue.import_run("tree", "Q", flavours="l")
    as_the_first_release(catalogue)
    assert repair(catalogue) == ()
    edit("tree/log/Q.ms2.log", "0.120000", "0.100000")
    as_the_first_release(catalogue, "tree/log/Q.ms2.log")
    assert len(repair(catalogue)) == 1
    assert column(catalogue, "SELECT COUNT(*) FROM current_spectrum") == [0]


def test_the_unstable_rwrat_of_openqxd_1_0_is_retracted(catalogue):
    run = Run(last=2).simulation().ms1([1, 2])
    catalogue.import_run("tree", "Q", flavours="u,d,c")
    assert repair(catalogue) == ()
    edit(run.path("log"), "openQ*D-1.1", "openQ*D-1.0")
    as_the_first_release(catalogue, run.path("log"))
    assert ["unstable" in remark for remark in repair(catalogue)] == [True]
    assert column(catalogue, FACTORS) == ["d"]


@pytest.mark.parametrize(
    ("stated", "boundary"),
    [pytest.param({"par": 3.0}, "periodic", marks=pytest.mark.validation), ({}, "open")],
)
def test_stored_u1_flows_get_the_invqel_of_their_run(catalogue, stated, boundary):
    history = (run := Run(last=3, boundary=boundary).simulation()).path("dat")
    if not stated:
        catalogue.import_run("tree", "Q", flavours="u,d,c")
    history.rename("history")
    ms5(run, 3)
    catalogue.import_run("tree", "Q", flavours="u,d,c", flow_labels="configuration")
    if not stated:
        Path("history").rename(history)
    assert [4 * x for x in column(catalogue, DENSITIES)] == true_densities(run)
    ms5(run, 3, stated)
    as_the_first_release(catalogue, *[run.path("ms5.par")] * bool(stated))
    assert ["3 U(1) flows" in remark for remark in repair(catalogue)] == [True]
    assert column(catalogue, DENSITIES) == true_densities(run)
    assert (repair(catalogue), catalogue.import_run("tree", "Q").added) == ((), {})
    catalogue.undo(next(x.id for x in catalogue.log() if x.kind == "db upgrade"), reason="a test")
    assert [4 * x for x in column(catalogue, DENSITIES)] == true_densities(run)
