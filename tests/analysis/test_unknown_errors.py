"""What never changed has a value, and no known error."""

import math
from pathlib import Path

import numpy as np
import pytest
from pyerrors.input.json import load_json_dict

import cstardb
from support.ensembles import add_ensemble, flavour, rows_of, tuples
from support.published_scale import add_large_ensemble, import_columns, import_correlator
from support.synthetic import Synthetic, ar1
from support.web import serving

UNKNOWN = {
    "q": 2,
    "q * x / x": 2,
    "q - twin": 0,
    "zero ** 2": 0,
    "zero * zero": 0,
    "sqrt(zero)": 0,
    "log(q)": math.log(2),
}
EXACT = {"sign": 1, "x - x": 0, "q / q": 1, "0 * q": 0, "sqrt(q) ** 2 - q": 0}


@pytest.mark.both_databases
def test_a_frozen_column_everywhere(cli, catalogue, reference):
    case = reference / "file-cases" / "frozen-observable"
    catalogue.add_ensemble(case / "ensemble.toml")
    catalogue.import_table("X", case / "q.txt")
    found = cli("analyse", "X", "--json", "--jackknife=5").json["q"]
    assert [found[key] for key in ("value", "error", "tau_int", "jackknife_error")] == [2, None, None, None]
    assert found["warnings"] == ["the error of q is unknown: it rests on something that never changed"]
    assert tuples(catalogue, "SELECT value, error FROM v_analyses WHERE observable = 'q'") == [(2, None)]
    for words in (["analyse", "X"], ["analyses"], ["provenance"]):
        assert "2(?)" in cli(*words).out
    assert cli("export", "results", "X", "--out", "q.json").status == 0
    exported = load_json_dict("q.json", gz=False, full_output=True, verbose=False)
    assert exported["description"]["errors"] == {"sign": 0, "q": None}


def test_what_is_derived_from_it_and_what_is_an_identity(catalogue):
    add_ensemble(catalogue, flavours=flavour("u", multiplicity=2))
    with rows_of(catalogue) as rows:
        made = rows.configurations(range(1, 21))
        rows.factors(made, "u", "RWTM1", 0.3 * ar1(20, 0, seed=1))
        for name, values in {
            "q": [2] * 20,
            "twin": [2] * 20,
            "zero": [0] * 20,
            "x": 5 + ar1(20, 0, 2),
        }.items():
            rows.measurements(made, name, values)
    analysis = catalogue.analyse("tiny", [*UNKNOWN, *EXACT, "q * x"])
    found = {name: (x.value, x.error) for name, x in analysis.estimates.items()}
    assert found.pop("q * x")[1] is None
    assert found == {
        name: (pytest.approx(value, abs=1e-14), 0 if name in EXACT else None)
        for name, value in (UNKNOWN | EXACT).items()
    }
    assert math.isnan(analysis["q"].dvalue)
    assert cstardb.estimate(lambda q: 3 * q, analysis["q"]).error is None


def test_a_mass_is_frozen_only_if_all_its_slices_are(catalogue):
    add_large_ensemble(catalogue, extent=12)
    import_columns(catalogue, range(1, 21), sign_u=[1] * 20, sign_c=[1] * 20)
    exact = np.exp(-0.4 * np.arange(12)) * np.ones((20, 1))
    noisy = exact * (1 + 0.01 * np.random.default_rng(0).normal(size=exact.shape))
    import_correlator(catalogue, "still", exact, symmetry="none")
    import_correlator(catalogue, "normalised", noisy / noisy[:, :1], symmetry="none")
    still, normalised = catalogue.analyse(
        "large", ["mass(still)", "mass(normalised, 0, 5)"]
    ).estimates.values()
    assert (still.value, still.error) == (pytest.approx(0.4), None)
    assert abs(normalised.value - 0.4) < 3 * normalised.error


def test_a_charge_that_stays_in_one_sector(catalogue):
    Synthetic(catalogue, "made", count=20, pairs=()).add_flows(charge=2 + 0.01 * ar1(20, 0, seed=1))
    found = catalogue.analyse("made", "charge").estimates["charge"]
    assert (found.value, found.error) == (pytest.approx(2, abs=0.02), None)


@pytest.mark.validation
def test_the_report_and_the_pages_mark_it(local_catalogue, reference):
    case = reference / "file-cases" / "frozen-observable"
    local_catalogue.add_ensemble(case / "ensemble.toml")
    local_catalogue.import_table("X", case / "q.txt")
    local_catalogue.report("X", "out")
    for file in (Path("out/index.html"), *Path("out/tables").glob("observables.*")):
        assert "2(?)" in file.read_text()
        assert "an error that is unknown" in file.read_text()
    with serving(Path("cstardb.sqlite").resolve()) as site:
        assert "2(?)" in site.get("analyses/1").text
        assert "2(?)" in site.get("ensembles/1").text
