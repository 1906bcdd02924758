"""Formulas: how they are read, what they give, and what is kept of them."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.analysis.formulas.syntax import parse
from cstardb.storage import models
from support.collaboration import with_roles
from support.ensembles import RATIONAL, add_ensemble, column, flavour, row_counts, rows_of, tuples
from support.synthetic import ar1

COUNT = 400
A, B = (3 + ar1(COUNT, 0.3, seed=1) + 0.05 * ar1(COUNT, 0.3, seed) for seed in (2, 3))
SIGNS = np.where(ar1(COUNT, 0, seed=4) < -1.4, -1, 1)
LN_W, LN_SHIFT = 0.3 * ar1(COUNT, 0.3, seed=5), 0.05 * (A - 3)


def fill(catalogue, count=COUNT):
    """The ensemble tiny with the columns a, b and "a-b", and its target moved."""
    add_ensemble(catalogue, flavours=flavour("u", extra=RATIONAL))
    catalogue.add_target("tiny", "moved", kappa={"u": 0.1201})
    with rows_of(catalogue) as rows:
        made = rows.configurations(range(1, count + 1), 0.5 + 0.01 * B[:count])
        for name, values in {"a": A, "b": B, "a-b": 7 + A}.items():
            rows.measurements(made, name, values[:count])
    for name, terms in (("tiny", {"rat": LN_W}), ("moved", {"rat": LN_W, "mass": LN_SHIFT, "eo": 0 * A})):
        with rows_of(catalogue, name) as rows:
            rows.signs(rows.existing(), "u", SIGNS[:count])
            for term, values in terms.items():
                rows.factors(rows.existing(), "u", term, values[:count])
    return catalogue


@pytest.fixture
def filled(prepared):
    return prepared(fill)


def mean(values, ln_w=LN_W, keep=slice(None)):
    weights = (SIGNS * np.exp(ln_w))[keep]
    return weights @ values[keep] / weights.sum()


def jackknife(function, bin_size=5):
    bins = np.arange(COUNT) // bin_size
    samples = [function(bins != left_out) for left_out in range(COUNT // bin_size)]
    return function(slice(None)), np.sqrt((len(samples) - 1) * np.var(samples))


@pytest.mark.parametrize(
    ("name", "formula", "function"),
    [
        ("tiny", "a / b", lambda keep: mean(A, keep=keep) / mean(B, keep=keep)),
        ("moved", 'a - on("tiny", a)', lambda keep: mean(A, LN_W + LN_SHIFT, keep) - mean(A, keep=keep)),
    ],
    ids=["ratio", "target-minus-parent"],
)
def test_correlations_carry_through_as_in_a_jackknife(cli, filled, name, formula, function):
    found = cli(
        "analyse", name, "--observable", f"r = {formula}", "--observable=a", "--jackknife=5", "--json"
    ).json
    value, error = jackknife(function)
    assert (found["r"]["value"], found["r"]["formula"]) == (pytest.approx(value, abs=1e-13), formula)
    assert found["r"]["jackknife_error"] == pytest.approx(error, rel=0.02)
    assert found["r"]["error"] == pytest.approx(error, rel=0.15)
    assert error < 0.1 * found["a"]["error"]


def test_values_of_formulas(filled):
    a, b = mean(A), mean(B)
    expected = {
        "sqrt(a) * log(b) - exp(-a) / abs(1 - b)": a**0.5 * math.log(b) - math.exp(-a) / abs(1 - b),
        "-a**2 + 2**b + (1 - a)**3 + a**-0.5": -(a**2) + 2**b + (1 - a) ** 3 + a**-0.5,
        " 1/2 * pi * A": math.pi * a / 2,
        "a-b": 7 + a,
        "a - b": a - b,
        '"a-b" / +2': (7 + a) / 2,
    }
    analysis = filled.analyse("tiny", ["second = 2 * first", "first = a", *expected])
    expected |= {"first": a, "second": 2 * a}
    assert {name: estimate.value for name, estimate in analysis.estimates.items()} == pytest.approx(expected)


def test_ensembles_of_other_simulations_add_their_errors_in_quadrature(filled):
    add_ensemble(filled, "other|one", flavours="")
    with rows_of(filled, "other|one") as rows:
        rows.measurements(rows.configurations(range(1001, 1101), replica="z"), "a", A[:100])
    both = filled.analyse("tiny", ["a", 'x = on("other|one", a)', "y = a - x"], configs="1-200")
    here, there, difference = both.estimates.values()
    assert (there.value, difference.n) == (pytest.approx(A[:100].mean()), 300)
    assert difference.error == pytest.approx(math.hypot(here.error, there.error))
    assert both["y"].mc_names == ["other¦one", "tiny"]


def six_configurations(catalogue):
    add_ensemble(catalogue, flavours=flavour("u", multiplicity=2))
    with rows_of(catalogue) as rows:
        made = rows.configurations(range(1, 7))
        rows.measurements(made, "a", A[:6])
        rows.measurements(made, "b", B[:6])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('touch done')", "is not allowed"),
        ("a.real", "is not allowed"),
        ("(lambda: 1)()", "is not allowed"),
        ("[a for a in b]", "is not allowed"),
        ("a if b else 1", "is not allowed"),
        ("a % 2", "is not allowed"),
        ("a * True", "is not allowed"),
        ("a * 1j", "is not allowed"),
        ("sqrt(a, b)", "is not allowed"),
        ("mass(a, 3)", "is not allowed"),
        ("mass(a + b)", "in the place of the name of a correlator"),
        ("a[-1]", "a time must be a whole number"),
        ("a ^ 2", r"write a power as \*\*"),
        ("a # b", "holds the character '#'"),
        ("a\0 + 1", "holds the character"),
        ("a +", "cannot read the formula"),
        ("r =", "it is empty"),
        ("a * 9**9**9", "may not hold another power"),
        ("a ** 1000", "between -100 and 100"),
        ("a ** (500 * 2)", "its exponent"),
        ("a * 1e999", "too large"),
        pytest.param("a" + " + a" * 1000, "longer than 2000", id="long"),
        pytest.param("-" * 1500 + "a", "nested", id="signs"),
        pytest.param("(" * 900 + "a" + ")" * 900, "nested", id="brackets"),
        ("sqrt(-a)", "not a finite number"),
        ("a / (b - b)", "not a finite number"),
        ("exp(1000 * a)", "not a finite number"),
        ("1 + 1", "holds no observable"),
        ("c / a", "no observable 'c'"),
        ("c[3]", "no correlator 'c'"),
        ("P_u_u / a", "is a correlator"),
        ('on("absent", a)', "no ensemble 'absent'"),
        ("t0 = a", "built-in name"),
        ("b = a", "has an observable b"),
        ("r = r + a", "defined by itself"),
    ],
)
def test_refusals(prepared, text, cause):
    catalogue = prepared(six_configurations)
    with pytest.raises(CstardbError, match=cause):
        catalogue.analyse("tiny", text)
    assert catalogue.analyses() == []


@given(
    st.text("ab1e.()[]+-*/,'\" =_:\\\n")
    | st.text()
    | st.lists(st.sampled_from(["a", "on(", "mass(", ")", ",", "**", "2"])).map("".join)
)
def test_any_text_is_read_or_refused_in_one_line(text):
    try:
        assert parse(text) == parse(f" {text} ")
    except CstardbError as refusal:
        assert "\n" not in str(refusal)  # noqa: PT017  (Either outcome is right.)


def test_a_denominator_near_zero_is_warned_of(filled):
    assert "denominator in r is compatible with zero" in str(
        filled.analyse("tiny", "r = a / (a - b)").warnings
    )


@pytest.mark.usefixtures("backend")
def test_a_stored_analysis_keeps_the_texts_that_it_used(cli, prepared):
    catalogue = prepared(fill)
    for words in (("z", "0.5"), ("r", "z * a / b"), ("elsewhere", "absent + 1")):
        assert cli("define", *words).status == 0
    first, before = catalogue.analyse("tiny"), row_counts(catalogue)
    catalogue.define("z", " 0.5 ")
    assert (catalogue.analyse("tiny").id, row_counts(catalogue)) == (first.id, before)
    assert ({"z", "elsewhere"} <= first.unavailable.keys(), first.warnings) == (True, ())

    assert "Until now, z was 0.5" in cli("define", "z", "2").err
    second = catalogue.analyse("tiny", "r")
    assert second["r"].value == pytest.approx(4 * first["r"].value)
    assert [x.formulas for x in catalogue.analyses()] == [{"z": z, "r": "z * a / b"} for z in ("0.5", "2")]
    assert "formula z = 0.5" in cli("provenance", "--analysis", first.id).out
    assert column(catalogue, "SELECT DISTINCT formula FROM v_analyses WHERE observable = 'r'") == [
        "z * a / b"
    ]

    for words, cause in [
        (("z", "--remove"), "the formula r uses z"),
        (("z", "r + 1"), "defined by itself, through r"),
        (("t0", "a"), "built-in name"),
        (("a b", "a"), "cannot be called"),
        (("x", "a;b"), "cannot read the formula"),
        (("x", "--remove"), "no formula 'x'"),
        (("x",), "either a formula or --remove"),
    ]:
        assert cause in cli("define", *words).err
    assert cli("define", "elsewhere", "--remove").status == 0
    listed = [(x["name"], x["text"]) for x in cli("formulas", "--json").json]
    assert (
        listed
        == tuples(catalogue, "SELECT name, formula FROM v_formulas ORDER BY name")
        == [("r", "z * a / b"), ("z", "2")]
    )


def test_a_column_wins_over_a_formula_of_its_name(filled):
    filled.define("a", "2 * b")
    analysis = filled.analyse("tiny", "a")
    assert (analysis["a"].value, analysis.estimates["a"].formula) == (pytest.approx(mean(A)), None)
    assert analysis.warnings == ("a is the imported column, and not the formula of that name",)


def test_formulas_that_came_past_define_stop_nothing_else(filled):
    chain = {f"f{n}": f"f{n + 1} + f{n + 1}" for n in range(150)} | {"f150": "a"}
    with rows_of(filled) as rows:
        for name, text in (chain | {"evil": "open('done', 'w')", "p": "q", "q": "p"}).items():
            rows.session.add(models.Formula(name=name, text=text, activity_id=rows.activity_id))
    assert filled.analyse("tiny", "f90")["f90"].value == pytest.approx(2**60 * mean(A))
    for name, cause in (("f0", "nested more than 200"), ("evil", "not allowed"), ("p", "defined by itself")):
        with pytest.raises(CstardbError, match=cause):
            filled.analyse("tiny", name)
    for n in range(150):
        chain[f"f{n}"] = None
    with rows_of(filled) as rows:
        rows.session.add_all(
            models.Formula(name=x, text=text, activity_id=rows.activity_id) for x, text in chain.items()
        )
    everything = filled.analyse("tiny")
    assert ("a" in everything.estimates, "evil is left out" in str(everything.warnings)) == (True, True)


def with_another_simulation(catalogue):
    add_ensemble(fill(catalogue, count=20), "other", flavours="")
    with rows_of(catalogue, "other") as rows:
        rows.measurements(rows.configurations(range(1, 11)), "c", A[:10])
    catalogue.define("r", 'a / on("other", c)')
    return catalogue.analyse("tiny", "r")


def test_rows_of_another_ensemble_are_inputs_and_make_the_analysis_stale(cli, catalogue, url):
    analysis = with_another_simulation(catalogue)
    inputs = (
        "SELECT ensemble, COUNT(*) FROM v_analysis_inputs WHERE record = 'measurement' GROUP BY 1 ORDER BY 1"
    )
    assert tuples(catalogue, inputs) == [("other", 10), ("tiny", 20)]
    retraction = catalogue.retract("other", "measurement", configs=3, reason="typing error")
    assert retraction.stale_analyses == (analysis.id,)
    tree = catalogue.provenance(analysis=analysis.id)
    assert (tree.details["stale"], tree.children[-1].label) == (True, "other")


def test_formulas_and_their_analyses_travel_in_archives(local_catalogue, catalogue):
    with_another_simulation(local_catalogue)
    catalogue.define("r", "b")
    inputs = "SELECT ensemble, COUNT(*) FROM v_analysis_inputs GROUP BY 1 ORDER BY 1"
    catalogue.merge_archive(local_catalogue.export_archive("part.cstardb", "tiny").path)
    assert tuples(catalogue, inputs) == tuples(local_catalogue, inputs)[1:]
    catalogue.merge_archive(local_catalogue.export_archive("all.cstardb").path)
    assert tuples(catalogue, inputs) == tuples(local_catalogue, inputs)
    assert [x.formulas for x in catalogue.analyses()] == [{"r": 'a / on("other", c)'}]
    # The later definition holds on both sides.
    local_catalogue.merge_archive(catalogue.export_archive("back.cstardb").path)
    assert [[x.text for x in side.formulas()] for side in (catalogue, local_catalogue)] == [["b"], ["b"]]


def test_contributors_define_and_readers_only_use(postgres):
    people = with_roles(postgres)
    with people.open("author") as catalogue:
        stored = with_another_simulation(catalogue)
    with people.open("reader") as catalogue:
        assert catalogue.analyse("tiny", "r")["r"].value == stored["r"].value
        assert catalogue.formulas()[0].user == people.logins["author"]
        with pytest.raises(CstardbError, match="may only read"):
            catalogue.define("s", "a")
