"""What the tables of earlier releases stored wrongly is mended, or refused until the user has settled it."""

from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import update

from cstardb import CstardbError
from cstardb.storage import models
from cstardb.upgrade import repairs
from support.ensembles import add_ensemble, add_with_files, column, forging

NUMBERS = np.arange(1, 13)
SIGNS = np.where(NUMBERS == 4, -1, 1)
LOGARITHMS = np.random.default_rng(2).normal(0, 0.5, 12)


def repair(catalogue):
    with catalogue._database.write() as session:
        return repairs.repair(session, "0014")


def load(catalogue, columns, name="tiny", file="t.txt", **options):
    np.savetxt(file, np.c_[NUMBERS, NUMBERS, *columns.values()], header=" ".join(["config", "x", *columns]))
    return catalogue.import_table(name, file, **options)


def mean(catalogue, name="tiny", **options):
    return catalogue.analyse(name, "x", **options)["x"].value


@pytest.mark.parametrize("is_gone", [False, pytest.param(True, marks=pytest.mark.both_databases)])
def test_signs_that_were_copied_into_weights_are_taken_out(catalogue, is_gone):
    add_ensemble(catalogue)
    load(catalogue, {"ln_w": LOGARITHMS})
    with forging(catalogue) as session:
        session.execute(update(models.WholeWeight).values(sign=1))
    mean(catalogue)
    load(catalogue, {"sign_u": SIGNS}, file="t.txt" if is_gone else "signs.txt")
    remark, _ = repair(catalogue)
    assert [analysis.stale for analysis in catalogue.analyses("tiny")] == [True]
    assert ("are moduli now" in remark, "is gone" in remark, repair(catalogue)) == (True, is_gone, ())
    entry = catalogue.log()[-2].id
    assert mean(catalogue) == pytest.approx(np.average(NUMBERS, weights=SIGNS * np.exp(LOGARITHMS)))
    catalogue.undo(entry, reason="the table had a column `sign`")
    assert column(catalogue, "SELECT sign FROM v_weights WHERE number = 4") == [None]


def test_signs_that_were_stated_stay(catalogue):
    moduli = np.exp(LOGARITHMS)
    for name, weights in {"there": moduli, "short": moduli.round(5), "signed": SIGNS * moduli}.items():
        add_ensemble(catalogue, name)
        load(catalogue, {"weight": weights}, name, name)
    for name in ("short", "signed"):
        Path(name).unlink()
    Path("there").write_text(Path("there").read_text() + "13 13 1.5\n")  # It has grown since.
    assert repair(catalogue) == ()


@pytest.mark.both_databases
def test_a_column_that_may_be_a_weight_is_in_doubt(catalogue):
    def has_weights():
        in_sql = column(catalogue, "SELECT ln_w FROM v_weights")[0] is not None
        assert in_sql == (catalogue.weights("tiny", configs=1)[0].ln_w is not None)
        return in_sql

    add_ensemble(catalogue, flavours="")
    load(catalogue, {"rwf": np.exp(LOGARITHMS)}, observables="rwf")
    assert len(repair(catalogue)) == 1
    with pytest.raises(
        CstardbError, match="retract measurement tiny --observable rwf --replica r1 --configs 1-12 "
    ):
        mean(catalogue)
    assert not has_weights()
    kept = catalogue.undo(catalogue.log()[-1].id, reason="it is meant")
    assert (mean(catalogue), has_weights()) == (6.5, True)
    catalogue.undo(kept.id, reason="it is not")
    assert not has_weights()
    catalogue.retract("tiny", "measurement", configs="1-12", kind="rwf", reason="it is not meant")
    assert (mean(catalogue), has_weights()) == (6.5, True)


def test_an_analysis_is_stale_only_if_a_column_replaced_what_was_measured(catalogue):
    add_ensemble(catalogue, flavours="")
    load(catalogue, {"t0": LOGARITHMS, "plaquette_su3": LOGARITHMS})
    for name in ("t0", "plaquette_su3"):
        catalogue.analyse("tiny", name)
    assert repair(catalogue) == ()
    with forging(catalogue) as session:
        session.execute(update(models.GaugeField).values(plaquette_su3=0.5))
    assert ["measured plaquette_su3 are stale" in remark for remark in repair(catalogue)] == [True]
    assert column(catalogue, "SELECT observable FROM v_analyses WHERE stale") == ["plaquette_su3"]


def test_a_configuration_that_a_table_made_beside_files_is_in_doubt(catalogue):
    add_with_files(catalogue, 5, flavours="")
    Path("t.csv").write_text("config,x\n1,1\n2,2\n3,3\n4,4\n5,5\n66,6\n")
    catalogue.import_table("tiny", "t.csv", create=True)
    assert len(repair(catalogue)) == 1
    with pytest.raises(CstardbError, match="created configurations 66 of replica a"):
        mean(catalogue)
    catalogue.remove_configurations("tiny", configs=66, reason="mistyped")
    assert mean(catalogue) == 3
