"""Correlators that an earlier release stored unshifted, mixed or twice."""

import numpy as np
import pytest
from sqlalchemy import update

from cstardb import CstardbError
from cstardb.storage import models
from cstardb.upgrade import repairs
from support.correlators import T
from support.ensembles import add_ensemble, forging, rows_of

ROWS = np.cosh(0.7 * (np.arange(T) - T / 2)) * np.random.default_rng(3).normal(1, 0.02, (6, T))


def repair(catalogue):
    with forging(catalogue) as session:
        session.execute(update(models.ImportedCorrelator).values(attributes=None, source_time=None))
        return repairs.repair(session, "0014")


@pytest.mark.parametrize(
    ("name", "x0", "right"),
    [pytest.param("one", 4, 0.269596, marks=pytest.mark.validation), ("two", "source", 0.269657)],
)
def test_unshifted_sources(catalogue, reference, name, x0, right):
    case = reference / "file-cases" / "unshifted-sources"
    catalogue.add_ensemble(case / "ensemble.toml")
    options = {"dataset": "meson/meson_0/corr", "part": "real", "pattern": "pion_t{source}.{config}.h5"}
    catalogue.import_correlators("X", case / name, "c", x0=0, **options)
    assert len(repair(catalogue)) == 1
    with pytest.raises(CstardbError, match="c does not count t from its source"):
        catalogue.analyse("X", "c[5]")
    catalogue.import_correlators("X", case / name, "c", x0=x0, again=True, **options)
    assert catalogue.analyse("X", "c[5]")["c[5]"].value == pytest.approx(right, rel=1e-5)
    assert repair(catalogue) == ()


def test_channels_are_read_from_the_files_that_remain(catalogue, reference):
    case = reference / "file-cases" / "channel-order"
    catalogue.add_ensemble(case / "ensemble.toml")
    options = {
        "dataset": "meson/meson_0/corr",
        "part": "real",
        "ignore_attributes": ["gamma_snk", "gamma_src"],
    }
    catalogue.import_correlators("X", case / "mesons", "rho", **options)
    repair(catalogue)
    with pytest.raises(CstardbError, match=r"rho mixes two channels: .*Gamma5"):
        catalogue.analyse("X", "rho[5]")


def store(catalogue, replica, values, symmetry="even"):
    with rows_of(catalogue) as rows:
        shared = {
            "ensemble_id": rows.ensemble.id,
            "name": "X",
            "source": "",
            "symmetry": symmetry,
            "labels": {},
        }
        pairs = zip(rows.configurations(range(1, 7), replica=replica), values.tolist(), strict=True)
        rows.add(
            models.ImportedCorrelator, [shared | {"configuration_id": c.id, "points": x} for c, x in pairs]
        )


def test_a_second_replica_with_the_same_values(catalogue):
    add_ensemble(catalogue, flavours="", size=(T, 2, 2, 2))
    store(catalogue, "a", rejected := ROWS[[0, 1, 1, 2, 3, 4]])
    assert repair(catalogue) == ()
    store(catalogue, "b", rejected)
    repair(catalogue)
    with pytest.raises(CstardbError, match="X counts twice in"):
        catalogue.analyse("tiny", "X[1]")
    catalogue.retract("tiny", "imported correlator", configs="1-6", replicas="b", reason="a copy")
    assert catalogue.analyse("tiny", "X[1]")["X[1]"].N == 6


def test_a_symmetry_that_the_data_contradict(catalogue):
    add_ensemble(catalogue, flavours="", size=(T, 2, 2, 2))
    store(catalogue, "a", ROWS, "odd")
    assert ["stored as odd, and clearly is not" in remark for remark in repair(catalogue)] == [True]
