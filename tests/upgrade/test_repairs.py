"""What earlier releases stored wrongly is mended, or refused until the user has settled it."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import delete

from cstardb import Catalogue, CstardbError
from cstardb.storage import models
from cstardb.upgrade import repairs
from release.recorded import RELEASES
from support.ensembles import RATIONAL, add_ensemble, column, flavour, rows_of
from support.openqxd import copy_of_case

NUMBERS = np.arange(1, 13)
SIGNS = np.where(NUMBERS == 4, -1, 1)
LOGARITHMS = np.random.default_rng(2).normal(0, 0.5, 12)
MEAN = pytest.approx(np.average(NUMBERS, weights=SIGNS * np.exp(LOGARITHMS)), rel=1e-9)


def repair(catalogue):
    with catalogue._database.write() as session:
        return repairs.repair(session, "0005")


def fill(catalogue, ln_w=None, whole_weights=None):
    """The last two come as the first release stored them from one table."""
    add_ensemble(catalogue, flavours=flavour("u", extra=RATIONAL))
    with rows_of(catalogue) as rows:
        rows.signs(made := rows.configurations(NUMBERS), "u", SIGNS)
        rows.factors(made, "u", "rat", LOGARITHMS + 1e5)
        rows.measurements(made, "x", NUMBERS)
    with rows_of(catalogue) as rows:
        if ln_w is not None:
            rows.measurements(rows.existing(), "ln_w", ln_w)
        if whole_weights is not None:
            parts = zip(rows.existing(), SIGNS.tolist(), whole_weights.tolist(), strict=True)
            weights = [
                {"ensemble_id": 1, "configuration_id": c.id, "sign": s, "ln_w": x} for c, s, x in parts
            ]
            rows.add(models.WholeWeight, weights)


def mean(catalogue, **options):
    return catalogue.analyse("tiny", "x", **options)["x"].value


@pytest.mark.both_databases
def test_the_weights_of_an_export_follow_the_signs_again(catalogue):
    fill(catalogue, LOGARITHMS + 1e5, LOGARITHMS)
    catalogue.retract("tiny", "sign", configs=4, reason="wrong")
    assert mean(catalogue) == MEAN
    copied, left_over = repair(catalogue)
    assert ("a copy of what the signs" in copied, "ln_w only repeated" in left_over) == (True, True)
    assert catalogue.analyses()[0].stale
    assert column(catalogue, "SELECT DISTINCT name FROM v_measurements") == ["x"]
    with pytest.raises(CstardbError, match="sign of u is missing on configurations 4 "):
        mean(catalogue)
    assert repair(catalogue) == ()


def test_an_export_without_signs_raises_no_doubt(local_catalogue):
    fill(local_catalogue, ln_w=LOGARITHMS + 1e5)
    local_catalogue.retract("tiny", "sign", configs="1-12", reason="wrong")
    assert ["ln_w only repeated" in remark for remark in repair(local_catalogue)] == [True]


def test_weights_of_ones_own_stay(local_catalogue):
    fill(local_catalogue, ln_w=NUMBERS / 10, whole_weights=2 * LOGARITHMS)
    assert ["ln_w only repeated" in remark for remark in repair(local_catalogue)] == [True]
    assert mean(local_catalogue) == pytest.approx(np.average(NUMBERS, weights=SIGNS * np.exp(2 * LOGARITHMS)))


@pytest.mark.both_databases
def test_ln_w_among_the_observables_is_refused_until_it_is_settled(catalogue):
    fill(catalogue, ln_w=NUMBERS / 10)
    catalogue.add_target("tiny", "moved", kappa={"u": 0.121})
    (remark,) = repair(catalogue)
    doubt = catalogue.log()[-1]
    assert (doubt.changes, f"`cstardb undo {doubt.id} " in remark) == (
        ("12 measurements put in doubt",),
        True,
    )
    for name in ("tiny", "moved"):
        with pytest.raises(CstardbError, match="ln_w is stored as an observable"):
            catalogue.analyse(name, "x")
    assert "ln_w is stored as an observable" in catalogue.verify("tiny").faults[0]
    assert mean(catalogue, unweighted=True) == pytest.approx(NUMBERS.mean())

    kept = catalogue.undo(doubt.id, reason="it is an observable")
    assert mean(catalogue) == MEAN
    assert "ln_w is left out" in catalogue.export_table("tiny", "out.csv").warnings[-1]
    catalogue.undo(kept.id, reason="it is not")
    with pytest.raises(CstardbError, match="ln_w is stored as an observable"):
        mean(catalogue)
    catalogue.retract("tiny", "measurement", configs="1-12", kind="ln_w", reason="it is the weight")
    assert mean(catalogue) == MEAN


def test_a_merge_mends_only_what_it_brings(local_catalogue, new, monkeypatch):
    fill(source := new(), ln_w=NUMBERS / 10)
    archive = source.export_archive("old.cstardb").path
    assert new().merge_archive(archive).repairs == ()
    monkeypatch.setattr(repairs, "_FIRST_SOUND_REVISION", "9999")
    assert len(local_catalogue.merge_archive(archive).repairs) == 1
    local_catalogue.undo(local_catalogue.log()[-1].id, reason="it is an observable")
    assert local_catalogue.merge_archive(archive).repairs == ()
    assert mean(local_catalogue) == MEAN


def test_db_upgrade_says_what_it_has_mended(cli):
    url = RELEASES[0].restore_sqlite()
    with closing(sqlite3.connect(url)) as connection, connection:
        connection.execute("UPDATE measurement SET name = 'ln_w' WHERE name = 'pbp'")
    outcome = cli("db", "upgrade")
    assert (outcome.status, "Q*D-12+RW: the column ln_w only repeated" in outcome.err) == (0, True)
    with Catalogue(url) as catalogue:
        assert catalogue.log("Q*D-12+RW")[-1].changes == ("6 measurements retracted",)


def import_as_the_first_release(catalogue, reference, case):
    copy_of_case(reference, case)
    imported = catalogue.import_run("tree", "F", flavours="l").id
    with catalogue._database.write() as session:
        parameter, activity = models.SimulationParameter, session.get_one(models.Activity, imported)
        session.execute(delete(parameter).where(parameter.name.like("other %")))
        activity.parameters = {key: x for key, x in activity.parameters.items() if key != "harmless"}


@pytest.mark.both_databases
def test_smearing_that_was_overlooked_is_read_from_the_files(catalogue, reference):
    import_as_the_first_release(catalogue, reference, "fastsum-smeared")
    jobs = [run("F", configs=1, on="folder") for run in (catalogue.run_sign, catalogue.run_flow)]
    with rows_of(catalogue, "F") as rows:
        for job in jobs:
            rows.activity_id = rows.session.get_one(models.Job, job.id).activity_id
            rows.measurements(rows.existing()[:1], f"of_{job.kind}", [1])
    stored, retracted = repair(catalogue)
    assert "[Smearing parameters] n_smear 2" in stored
    assert f"job {jobs[0].id} ran without these settings" in retracted
    assert column(catalogue, "SELECT name FROM v_measurements") == ["of_flow"]
    with pytest.raises(CstardbError, match="n_smear 2"):
        catalogue.run_spectrum("F", configs=1)
    assert (repair(catalogue), catalogue.import_run("tree", "F").id) == ((), None)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"\0\xff")])
def test_files_that_tell_nothing_stop_no_upgrade(local_catalogue, reference, damage):
    import_as_the_first_release(local_catalogue, reference, "fastsum-smeared")
    for file in ("tree/F1r2.in", "tree/log/F1r2.log"):
        damage(Path(file))
    assert repair(local_catalogue) == ()
