"""What `import table` stores, and how it enters weights and analyses."""

from pathlib import Path

import numpy as np
import pytest

from cstardb import CstardbError
from support.ensembles import (
    RATIONAL,
    add_ensemble,
    add_with_files,
    column,
    flavour,
    row_counts,
    rows_of,
    tuples,
)
from support.jobs import compute


def load(catalogue, text, name="tiny", **options):
    Path("t.csv").write_text(text)
    return catalogue.import_table(name, "t.csv", **options)


def as_table(header, rows):
    return "\n".join([header, *(",".join("" if x is None else str(x) for x in row) for row in rows)])


@pytest.mark.both_databases
def test_observables_on_different_subsets_have_their_own_normalisation(catalogue):
    add_ensemble(catalogue)
    random = np.random.default_rng(1)
    places = [
        (replica, n) for replica, last in (("r10", 40), ("r2", 24)) for n in range(2, last + 1, 2) if n != 8
    ]
    weights = random.lognormal(size=len(places)) * random.choice([1, 1, 1, 1, 1, -1], len(places))
    weights[3] = 0
    a, b = random.normal(3, 1, (2, len(places)))
    has_a, has_b = np.array([(replica == "r10", n > 10) for replica, n in places]).T
    cells = (np.where(known, x, None) for known, x in ((has_a, a), (has_b, b)))
    text = as_table(
        "replica,config,weight,A,b",
        ((*place, *rest) for place, *rest in zip(places, weights, *cells, strict=True)),
    )
    summary = load(catalogue, text)
    assert (summary.replicas, summary.added["configurations"], summary.added["weights"]) == (
        ["r2", "r10"],
        30,
        30,
    )

    found = catalogue.analyse("tiny", ["A", "b", "sign"])
    assert found["A"].value == pytest.approx(np.average(a[has_a], weights=weights[has_a]), rel=1e-12)
    assert found["b"].value == pytest.approx(np.average(b[has_b], weights=weights[has_b]), rel=1e-12)
    assert found["sign"].value == pytest.approx(weights.sum() / abs(weights).sum(), rel=1e-12)
    difference = found["A"] - found["b"]
    difference.gamma_method()
    assert 0 < difference.dvalue < 1.5 * (found.estimates["A"].error + found.estimates["b"].error)
    in_sql = {
        row[:2]: row[2] * np.exp(row[3])
        for row in tuples(catalogue, "SELECT replica, number, sign, ln_w FROM v_weights")
    }
    in_python = {(w.replica, w.number): w.sign * np.exp(w.ln_w) for w in catalogue.weights("tiny")}
    assert in_sql == in_python == pytest.approx(dict(zip(places, weights, strict=True)), rel=1e-14)

    before = row_counts(catalogue)
    assert load(catalogue, text).id is None
    assert row_counts(catalogue) == before


@pytest.mark.both_databases
def test_a_whole_weight_replaces_signs_and_factors_until_it_is_retracted(catalogue):
    add_ensemble(catalogue, flavours=flavour("u", extra=RATIONAL))
    load(catalogue, as_table("config,Sign U,x", ((n, -1 if n == 2 else 1, n) for n in range(1, 7))))
    with rows_of(catalogue) as rows:
        rows.factors(rows.existing(), "u", "rat", [0.5] * 6)
    assert catalogue.analyse("tiny", "x")["x"].value == pytest.approx(17 / 4)
    summary = load(catalogue, as_table("config,weight", ((n, -4 if n == 2 else 2) for n in range(1, 6))))
    assert "no longer enter" in summary.warnings[0]
    with pytest.raises(CstardbError, match="`weight` is missing on configurations 6 "):
        catalogue.analyse("tiny", "x", assume_positive=True)
    assert catalogue.analyse("tiny", "x", configs="1-5")["x"].value == pytest.approx(9 / 2)
    assert [x.kind for x in catalogue.weights("tiny", configs=2)[0].entries if x.entered] == ["weight"]
    assert column(catalogue, "SELECT sign FROM v_weights ORDER BY number") == [1, -1, 1, 1, 1, None]
    assert catalogue.retract("tiny", "weight", configs="1-5", reason="wrong").stale_analyses == (2,)
    assert catalogue.analyse("tiny", "x")["x"].value == pytest.approx(17 / 4)


def test_a_refusal_stores_nothing(catalogue):
    add_ensemble(catalogue)
    load(catalogue, "config,replica,x\n1,a,0.5\n1,b,0.5\n")
    before = row_counts(catalogue)
    for text, cause in (
        (
            "config,replica,x\n2,a,1\n1,A,0.6\n",
            r"line 3: x of configuration 1 of a differs .*\(0.6 against 0.5\)",
        ),
        (
            "config,replica,x\n2,a,1\n2,a,1\n2,a,3\n",
            "line 4: x of configuration 2 of a differs from .* line 2",
        ),
        ("config,x\n2,1\n", "has the replicas a, b"),
        ("config,replica,sign_s\n2,a,1\n", "sign_s fits no single flavour"),
    ):
        with pytest.raises(CstardbError, match=cause):
            load(catalogue, text)
    assert load(catalogue, "config,x\n7,1\n", replica="b", dry_run=True).added["configurations"] == 1
    assert row_counts(catalogue) == before
    load(catalogue, "config,x\n1,0.6\n", replica="a", again=True)
    assert tuples(catalogue, "SELECT replica, value FROM v_measurements ORDER BY 1") == [
        ("a", 0.6),
        ("b", 0.5),
    ]


def test_signs_join_registered_files_and_may_not_contradict_a_job(local_catalogue):
    add_with_files(local_catalogue, 2)
    compute(local_catalogue.run_sign, "tiny", configs=1)
    (sign,) = column(local_catalogue, "SELECT sign FROM v_signs WHERE flavour = 'u'")
    with pytest.raises(CstardbError, match="differs from the one computed"):
        load(local_catalogue, f"config,sign_u\n1,{-sign}\n")
    summary = load(local_catalogue, f"config,sign_u\n1,{sign}\n2,-1\n")
    assert (summary.added, summary.replicas) == ({"signs": 1}, ["a"])
    assert column(local_catalogue, "SELECT sign FROM v_weights ORDER BY number") == [sign, -1]


def test_a_retracted_value_does_not_come_back_unasked(local_catalogue):
    add_ensemble(local_catalogue)
    load(local_catalogue, text := "config,X\n1,0.5\n2,0.7\n")
    local_catalogue.retract("tiny", "measurement", configs=1, kind="X", reason="a slip")
    assert "stay so" in load(local_catalogue, text).warnings[0]
    assert column(local_catalogue, "SELECT number FROM v_measurements") == [2]
    assert load(local_catalogue, text, again=True).added == {"measurements": 1}
