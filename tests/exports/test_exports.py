"""Exports, read back by the programs that they are for."""

import csv
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyerrors import reweight
from pyerrors.input import json, openQCD

import cstardb
from cstardb import CstardbError
from cstardb.text.cells import protected, restored
from support.ensembles import RATIONAL, add_ensemble, flavour, rows_of, tuples

NUMBERS = range(2, 21, 2)


def fill(catalogue, replicas=("T1r001", "T1r002"), offset=0):
    """Gives the weights without the offset, by replica and number."""
    add_ensemble(catalogue, flavours=flavour("u", extra=RATIONAL))
    random, weights = np.random.default_rng(0), []
    with rows_of(catalogue) as rows:
        for replica in replicas:
            made = rows.configurations(NUMBERS, random.normal(0.5, 0.01, 10), replica)
            signs, logarithms = np.where(np.arange(10) == 3, -1, 1), random.normal(0, 0.2, 10)
            rows.signs(made, "u", signs)
            rows.factors(made, "u", "rat", logarithms + offset)
            rows.measurements(made[3:], "x", random.normal(size=7))
            weights.append(signs * np.exp(logarithms))
    return np.array(weights)


@pytest.mark.both_databases
def test_a_table_goes_round(catalogue):
    weights = fill(catalogue)
    catalogue.export_table("tiny", "out/t.csv")
    rows = list(csv.DictReader(Path("out/t.csv").read_text().splitlines()))
    assert [float(row["weight"]) for row in rows] == pytest.approx(weights.ravel(), rel=1e-15)
    add_ensemble(catalogue, "copy", flavour("u"))
    catalogue.import_table("copy", "out/t.csv")
    first, second = (
        catalogue.analyse(name, ["x", "plaquette_su3", "sign"]).estimates for name in ("tiny", "copy")
    )
    for name, estimate in first.items():
        assert (second[name].value, second[name].error) == pytest.approx(
            (estimate.value, estimate.error), rel=1e-12
        )

    catalogue.export_table("tiny", "signs.csv", view="signs", configs="8-10", replicas="T1r002")
    rows = list(csv.DictReader(Path("signs.csv").read_text().splitlines()))
    assert [(row["replica"], row["number"], row["sign"]) for row in rows] == [
        ("T1r002", "8", "-1"),
        ("T1r002", "10", "1"),
    ]


def test_an_incomplete_weight_is_never_exported_as_a_number(local_catalogue):
    fill(local_catalogue, ["a"])
    local_catalogue.retract("tiny", "factor", configs=4, reason="wrong")
    assert "configurations 4 of" in local_catalogue.export_table("tiny", "t.csv").warnings[0]
    assert [
        row["config"] for row in csv.DictReader(Path("t.csv").read_text().splitlines()) if not row["weight"]
    ] == ["4"]
    with pytest.raises(CstardbError, match="incomplete"):
        local_catalogue.export_weights("tiny", "weights")
    assert not Path("weights").exists()


@pytest.mark.parametrize("file", ["results.json", "results"])
def test_pyerrors_reads_the_results(local_catalogue, file):
    fill(local_catalogue)
    (path,) = local_catalogue.export_results("tiny", file, ["x", "plaquette_su3"]).files
    loaded = json.load_json_dict(path, verbose=False, gz=file == "results")
    for name, estimate in local_catalogue.analyse("tiny", ["x", "plaquette_su3"]).estimates.items():
        again = cstardb.estimate(lambda obs: obs, loaded[name])
        assert (again.value, again.error) == pytest.approx((estimate.value, estimate.error), rel=1e-12)
        assert (loaded[name] - estimate.obs).is_zero()


@pytest.mark.parametrize(
    ("layout", "replicas", "prefix", "offset"),
    [("2.0", ("T1r001", "T1r002"), "T1", 0), ("1.6", ("east", "west"), "weights", 2000)],
)
def test_pyerrors_reads_the_weights(local_catalogue, layout, replicas, prefix, offset):
    weights = fill(local_catalogue, replicas, offset)
    written = local_catalogue.export_weights("tiny", "out", layout=layout)
    assert any("exp(2000)" in warning for warning in written.warnings) == bool(offset)
    (obs,) = openQCD.read_rwms("out", prefix, version=layout, postfix="ms1")
    moduli = np.array([obs.deltas[name] + obs.r_values[name] for name in obs.names])
    signs = [
        np.loadtxt(file, delimiter=",", skiprows=1, usecols=2)
        for file in written.files
        if file.endswith(".csv")
    ]
    np.testing.assert_allclose(moduli * signs, weights, rtol=1e-12)


def test_a_measured_ms1_file_is_not_overwritten(local_catalogue):
    fill(local_catalogue)
    Path("T1r002.ms1.dat").write_text("measured")
    with pytest.raises(CstardbError, match="no earlier export"):
        local_catalogue.export_weights("tiny", ".")
    assert [path.read_text() for path in Path().glob("T1*")] == ["measured"]


@pytest.mark.parametrize("offset", [0, 100_000])
def test_the_weights_line_up_with_the_results_in_pyerrors(local_catalogue, offset):
    fill(local_catalogue, offset=offset)
    local_catalogue.add_target("tiny", "same", kappa={"u": 0.121})
    local_catalogue.export_results("same", "plain", ["plaquette_su3", "x"], unweighted=True)
    local_catalogue.export_weights("tiny", "out")
    weight = json.load_json_dict("out/weights", verbose=False)["weight"]
    for name, obs in json.load_json_dict("plain", verbose=False).items():
        expected = local_catalogue.analyse("tiny", name)[name]
        assert reweight(weight, [obs])[0].value == pytest.approx(expected.value, rel=1e-12)


@pytest.mark.filterwarnings("ignore:Assume thermalization")
@pytest.mark.parametrize("configs", ["0-5", "1-6", "7-12", "0-10:2", "1-11:2", "2-12:2", "9-29:4"])
def test_a_warning_comes_just_when_pyerrors_renumbers(local_catalogue, configs):
    add_ensemble(local_catalogue, flavours="")
    with rows_of(local_catalogue) as rows:
        rows.configurations(range(30), replica="Ar1")
    warnings = local_catalogue.export_weights("tiny", "out", configs=configs).warnings
    (read,) = openQCD.read_rwms("out", "A", postfix="ms1")[0].idl.values()
    (true,) = json.load_json_dict("out/weights", verbose=False)["weight"].idl.values()
    assert list(true) == [c.number for c in local_catalogue.configurations("tiny", configs=configs)]
    assert [f"as {read[0]}-{read[-1]}," in warning for warning in warnings] == [True] * (read != true)


def test_files_of_an_earlier_export_are_pointed_out(local_catalogue):
    fill(local_catalogue)
    local_catalogue.export_weights("tiny", "out")
    warnings = local_catalogue.export_weights("tiny", "out", replicas="T1r001", configs="2-6").warnings
    assert [warning.split()[0] for warning in warnings if "is left" in warning] == [
        "out/T1r002.ms1.dat",
        "out/weights.json.gz",
    ]


REPLICAS = ["=1+1", "+a", "-b", "@c", "'=d", "'e", "#f", "%g", "!h", "//i", "j #k", 'l;"m,', "007", "#N/A"]
OBSERVABLES = ["=2+2", "-x", "@y", "#z", "a;=b"]


@pytest.mark.parametrize("file", ["t.csv", "t.XLSX"])
def test_text_stays_text_and_comes_back_unchanged(local_catalogue, file):
    for name in ("=tiny", "copy"):
        add_ensemble(local_catalogue, name, flavours="")
    with rows_of(local_catalogue, "=tiny") as rows:
        made = [rows.configurations([1], replica=name)[0] for name in REPLICAS]
        for name in OBSERVABLES:
            rows.measurements(made, name, [-0.1 - 0.2] * len(made))
    for view in ("measurements", None):
        local_catalogue.export_table("=tiny", file, view=view)
        if file.endswith("csv"):
            cells = [cell for row in csv.reader(Path(file).read_text().splitlines()) for cell in row]
            assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} == {"-0.30000000000000004"}
        else:
            cells = [cell for row in openpyxl.load_workbook(file).active for cell in row]
            assert {cell.value for cell in cells if cell.data_type == "s"} >= {*REPLICAS, *OBSERVABLES}
    local_catalogue.import_table("copy", file)
    query = (
        "SELECT replica, name, value FROM v_measurements WHERE ensemble = '{}' AND name <> 'plaquette_su3'"
    )
    assert set(tuples(local_catalogue, query.format("copy"))) == set(
        tuples(local_catalogue, query.format("=tiny"))
    )


@given(st.text("'=+-@\t\r#/a", max_size=4))
def test_no_protected_text_starts_a_formula(text):
    assert not protected(text).startswith(tuple("=+-@\t\r"))
    assert restored(protected(text)) == text


def test_results_as_a_workbook(local_catalogue):
    fill(local_catalogue)
    local_catalogue.export_results("tiny", "r.xlsx", "x")
    (row,) = openpyxl.load_workbook("r.xlsx").active.iter_rows(min_row=2, values_only=True)
    estimate = local_catalogue.analyse("tiny", "x").estimates["x"]
    assert row[:4] == ("tiny", "x", estimate.value, estimate.error)
