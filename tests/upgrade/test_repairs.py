"""What earlier releases stored wrongly is mended, or refused until the user has settled it."""

import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest

from cstardb import Catalogue, CstardbError
from cstardb.storage import models
from cstardb.upgrade import repairs
from release.recorded import RELEASES
from support.ensembles import RATIONAL, add_ensemble, column, flavour, rows_of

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
    with monkeypatch.context() as without_repairs:  # They are not even imported.
        without_repairs.setitem(sys.modules, "cstardb.upgrade.old_rows", None)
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
