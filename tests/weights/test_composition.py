import itertools

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.ensembles.selection import all_configurations
from cstardb.weights.composition import Weigher
from support.ensembles import RATIONAL, add_ensemble, column, flavour, row_counts, rows_of, tuples

PLAQUETTES = np.array([0.41, 0.47, 0.43, 0.49, 0.44, 0.46, 0.42, 0.48])
SIGNS = np.array([1, 1, -1, 1, 1, 1, 1, 1])
LOGARITHMS = np.array([0.3, -0.2, 0.0, 0.5, -0.4, 0.1, 0.2, -0.1])
NAMES = (f"e{n}" for n in itertools.count())


@pytest.fixture
def unsigned(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        rows.configurations(range(1, 9), PLAQUETTES)
    return catalogue


def store_signs(catalogue, signs):
    with rows_of(catalogue) as rows:
        return rows.signs(rows.existing()[: len(signs)], "u", signs)


def plaquette(catalogue, **options):
    return catalogue.analyse("tiny", "plaquette_su3", **options).estimates["plaquette_su3"]


def test_signs_and_imported_factors_weigh_the_mean(unsigned):
    store_signs(unsigned, SIGNS)
    assert plaquette(unsigned).value == pytest.approx(np.average(PLAQUETTES, weights=SIGNS))
    results = []
    for offset in (0, 5000):
        with rows_of(unsigned) as rows:
            rows.factors(rows.existing(), "d", "RWTM", LOGARITHMS + offset)
        results.append(unsigned.analyse("tiny").estimates)
    w = SIGNS * np.exp(LOGARITHMS)
    for estimates in results:
        assert estimates["plaquette_su3"].value == pytest.approx(np.average(PLAQUETTES, weights=w), rel=1e-11)
        assert estimates["plaquette_su3"].error == pytest.approx(results[0]["plaquette_su3"].error, rel=1e-9)
        assert estimates["sign"].value == pytest.approx(w.sum() / np.abs(w).sum())


def test_missing_and_undetermined_signs_are_named_with_their_commands(unsigned):
    store_signs(unsigned, [1, None, -1, 1, 1])
    before = row_counts(unsigned)
    with pytest.raises(CstardbError) as error:
        plaquette(unsigned)
    assert (
        "u is missing on configurations 6-8 of replica a; run: cstardb run sign tiny --configs 6-8\n"
        in str(error.value)
    )
    assert (
        "u is undetermined on configurations 2 of replica a; run: cstardb run sign tiny --configs 2 --again"
        in str(error.value)
    )
    assert row_counts(unsigned) == before


def test_overrides_are_said_and_stored(unsigned):
    store_signs(unsigned, [1, None, -1])
    assumed, unweighted = (
        unsigned.analyse("tiny", assume_positive=True),
        unsigned.analyse("tiny", unweighted=True),
    )
    assert assumed["plaquette_su3"].value == pytest.approx(np.average(PLAQUETTES, weights=SIGNS))
    assert unweighted["plaquette_su3"].value == pytest.approx(PLAQUETTES.mean())
    assert "taken for +1 on configurations 2,4-8" in assumed.warnings[0]
    assert "--unweighted" in unweighted.warnings[0]
    query = "SELECT weighting FROM v_analyses WHERE observable = 'sign' ORDER BY analysis"
    assert column(unsigned, query) == ["assume-positive", "unweighted"]


def test_a_missing_factor_is_never_taken_for_one(unsigned):
    store_signs(unsigned, SIGNS)
    with rows_of(unsigned) as rows:
        rows.factors(rows.existing()[:6], "u", "RWTM", LOGARITHMS[:6])
    for options in ({}, {"assume_positive": True}):
        with pytest.raises(CstardbError, match="the factor RWTM of u is missing on configurations 7,8"):
            plaquette(unsigned, **options)
    assert plaquette(unsigned, configs="1-6").n == 6


def test_a_flavour_with_a_rational_needs_its_factor(catalogue):
    add_ensemble(catalogue, flavours=flavour("d", multiplicity=2, extra=RATIONAL))
    with rows_of(catalogue) as rows:
        rows.configurations(range(1, 9), PLAQUETTES)
    with pytest.raises(CstardbError, match="the factor rat of d is missing"):
        plaquette(catalogue)
    assert set(tuples(catalogue, "SELECT sign, ln_w FROM v_weights")) == {(1, None)}


@pytest.mark.both_databases
def test_weights_that_cancel(unsigned):
    store_signs(unsigned, [1, -1] * 4)
    with pytest.raises(CstardbError, match="sum to zero"):
        plaquette(unsigned)
    assert "compatible with zero" in unsigned.analyse("tiny", configs="1-7").warnings[0]


@pytest.mark.both_databases
def test_weights_that_cancel_within_one_replica_only(unsigned):
    with rows_of(unsigned) as rows:
        rows.configurations(range(1, 9), PLAQUETTES, "b")
    store_signs(unsigned, [1, -1] * 4 + [1] * 8)
    found = plaquette(unsigned)
    assert found.value == pytest.approx(np.average(np.tile(PLAQUETTES, 2), weights=[1, -1] * 4 + [1] * 8))
    assert 0 < found.error < 1


def test_only_thermalised_configurations_enter_or_need_signs(unsigned):
    store_signs(unsigned, [None, None, *SIGNS[2:]])
    unsigned.set_cut("tiny", 3)
    assert plaquette(unsigned).value == pytest.approx(np.average(PLAQUETTES[2:], weights=SIGNS[2:]))
    with pytest.raises(CstardbError, match="before the thermalisation cut"):
        plaquette(unsigned, configs="1-2")
    with pytest.raises(
        CstardbError, match="no observable 'plaq'; it has plaquette_su3, plaquette_u1, sign, t0"
    ):
        unsigned.analyse("tiny", "plaq")
    with pytest.raises(CstardbError, match=r"did you mean plaquette_su3\?"):
        unsigned.analyse("tiny", "plaquete_su3")


@pytest.mark.both_databases
def test_a_partial_observable_is_normalised_by_its_own_weights(unsigned):
    store_signs(unsigned, SIGNS)
    with rows_of(unsigned) as rows:
        rows.measurements(rows.existing()[:6], "x", LOGARITHMS[:6])
    assert unsigned.analyse("tiny")["x"].value == pytest.approx(np.average(LOGARITHMS[:6], weights=SIGNS[:6]))


def test_an_analysis_points_to_exactly_its_rows(unsigned):
    store_signs(unsigned, -SIGNS)
    used = store_signs(unsigned, SIGNS)[1:7]
    with rows_of(unsigned) as rows:
        rows.signs(rows.existing(), "d", SIGNS)
    first = unsigned.analyse("tiny", "plaquette_su3", configs="2-7")
    assert unsigned.analyse("tiny", "plaquette_su3", configs="2-7").id == first.id
    store_signs(unsigned, SIGNS)
    assert unsigned.analyse("tiny", "plaquette_su3", configs="2-7").id != first.id
    inputs = f"FROM v_analysis_inputs WHERE analysis = {first.id} AND record"
    assert column(unsigned, f"SELECT result {inputs} = 'sign' ORDER BY result") == used
    assert column(unsigned, f"SELECT number {inputs} = 'configuration' ORDER BY number") == [2, 3, 4, 5, 6, 7]
    with rows_of(unsigned) as rows:
        rows.retract(used[0])
    assert column(unsigned, "SELECT stale FROM v_analyses ORDER BY analysis") == [True, False]
    assert unsigned.provenance(analysis=first.id).details["stale"]


QUARK = st.tuples(
    st.integers(1, 4),
    st.sampled_from([1, -1, 1, -1, None, "missing"]),
    st.lists(st.floats(-5e3, 5e3), max_size=2),
)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(QUARK, max_size=4))
@pytest.mark.both_databases
def test_python_sql_and_the_definition_agree(catalogue, quarks):
    name = next(NAMES)
    add_ensemble(
        catalogue,
        name,
        "".join(flavour(f"q{n}", 0.1 + n / 100, multiplicity=q[0]) for n, q in enumerate(quarks)),
    )
    needed = [sign for multiplicity, sign, _ in quarks if multiplicity % 2]
    sign = int(np.prod(needed)) if set(needed) <= {1, -1} else None
    ln_w = pytest.approx(sum(x for *_, logarithms in quarks for x in logarithms), abs=1e-9)
    with rows_of(catalogue, name) as rows:
        configuration = rows.configurations([1])
        for n, (_, quark_sign, logarithms) in enumerate(quarks):
            if quark_sign != "missing":
                rows.signs(configuration, f"q{n}", [quark_sign])
            for term, logarithm in enumerate(logarithms):
                rows.factors(configuration, f"q{n}", f"RWTM{term}", [logarithm])
        weigher, chosen = (
            Weigher(rows.session, rows.ensemble, "weighted"),
            all_configurations(rows.session, rows.ensemble),
        )
        if sign is None:
            with pytest.raises(CstardbError, match="incomplete"):
                weigher.weigh(chosen)
        else:
            assert [(weight.sign, weight.ln_w) for weight in weigher.weigh(chosen)] == [(sign, ln_w)]
    assert tuples(catalogue, f"SELECT sign, ln_w FROM v_weights WHERE ensemble = '{name}'") == [(sign, ln_w)]


@pytest.mark.both_databases
def test_a_choice_too_long_to_list_gives_the_same_numbers(catalogue, monkeypatch):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        chain = rows.configurations(range(1, 13))
        rows.signs(chain, "u", [1, 1, 1, -1] * 3)
        rows.factors(chain, "d", "RWTM", np.sin(range(12)))
        rows.measurements(chain, "x", np.cos(range(12)))
    listed = catalogue.analyse("tiny", "x", configs="2-9")
    monkeypatch.setattr("cstardb.ensembles.selection._MOST_IDS_LISTED", 3)
    unlisted = catalogue.analyse("tiny", "x", configs="2-9")
    assert (unlisted.id, unlisted.estimates["x"].n) == (listed.id, 8)
    assert unlisted.estimates["x"].value == listed.estimates["x"].value
