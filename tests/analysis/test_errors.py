"""Statistics on seeded histories whose exact errors are known."""

import numpy as np
import pyerrors
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import toeplitz

import cstardb
from cstardb import CstardbError, with_error
from cstardb.analysis.sample import pareto_k
from cstardb.analysis.statistics.as_obs import Handout
from cstardb.analysis.statistics.gamma import ErrorAnalysis, Tail
from cstardb.analysis.statistics.quantity import Chains, Quantity
from support.ensembles import add_ensemble, flavour, rows_of
from support.synthetic import ar1


def exact_tau(a):
    return 0.5 * (1 + a) / (1 - a)


def history_of(**replicas):
    return Chains("e", replicas)


@pytest.mark.parametrize(
    ("a", "stride"), [(0.0, 1), pytest.param(0.8, 1, marks=pytest.mark.validation), (0.8, 4)]
)
def test_ar1_through_the_catalogue(local_catalogue, a, stride):
    add_ensemble(local_catalogue, flavours="")
    length = 10_000
    with rows_of(local_catalogue) as rows:
        rows.configurations(range(stride, stride * length + 1, stride), 0.5 + 0.01 * ar1(length, a, seed=1))
    found = local_catalogue.analyse("tiny", "plaquette_su3").estimates["plaquette_su3"]
    assert abs(found.tau_int - exact_tau(a)) < 2.5 * found.tau_int_error < 0.3 * exact_tau(a)
    assert found.error == pytest.approx(0.01 * np.sqrt(2 * exact_tau(a) / length), rel=0.1)
    assert (found.n, found.value) == (length, pytest.approx(0.5, abs=3 * found.error))


@pytest.mark.parametrize(
    "replicas",
    [
        {"a": range(1, 2001)},
        {"a": range(2, 3001, 2), "b": range(1, 1200, 2)},
        {"a": [n for n in range(1, 2101) if n % 50 and not 700 < n < 760]},
        {"a": range(2, 2001, 2), "b": range(3, 3001, 3)},
        {"a": [*range(2, 4001, 2), 4001]},
    ],
    ids=["one", "replicas-with-a-stride", "holes", "unlike-strides", "one-close-pair"],
)
def test_errors_of_signed_means_cover_the_truth(replicas):
    history, pulls = history_of(**replicas), []
    for seed in range(200):
        x, y = (
            np.concatenate(
                [ar1(n[-1] + 1, 0.7, (seed, k, r))[list(n)] for r, n in enumerate(replicas.values())]
            )
            for k in (0, 1)
        )
        # The weight exp(x/2) moves the mean of x to 1/2, and a sign that is independent of x leaves it there.
        w = np.exp(x / 2) * np.where(y < -1.3, -1, 1)
        found = Quantity.ratio(history, x * w, w)
        pulls.append((found.value - 0.5) / ErrorAnalysis(found).error)
    assert 0.83 < np.std(pulls) < 1.15
    assert abs(np.mean(pulls)) < 0.25


def mean(values, **replicas):
    return Quantity.ratio(history_of(**replicas), values, np.ones(len(values)))


def analysed(values, **replicas):
    return ErrorAnalysis(mean(values, **replicas)).dominant


def test_a_few_close_measurements_do_not_change_the_error():
    values = ar1(1000, 0.6, seed=2)
    even, uneven = (
        analysed(values, a=range(10, 10001, 10)),
        analysed(values, a=[*range(1, 11), *range(20, 9911, 10)]),
    )
    assert uneven.error == pytest.approx(even.error)
    assert uneven.tau_int == pytest.approx(10 * even.tau_int, rel=0.1)


def test_a_huge_configuration_number_costs_nothing(cli, local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    values, numbers = 0.5 + 0.01 * ar1(200, 0.5, seed=6), [*range(1, 200), 2**31 - 1]
    with rows_of(local_catalogue) as rows:
        rows.measurements(rows.configurations(numbers, values)[1::2], "x", values[1::2])
    found = cli(
        "analyse", "tiny", "--observable=plaquette_su3", "--observable=y = x * plaquette_su3", "--json"
    ).json
    assert found["plaquette_su3"]["error"] == pytest.approx(analysed(values, a=range(200)).error)
    assert found["y"]["error"] == pytest.approx(found["plaquette_su3"]["error"], rel=0.2)
    obs = local_catalogue.analyse("tiny", "plaquette_su3")["plaquette_su3"]
    assert (obs.idl["tiny|a"], obs.dvalue) == (numbers, found["plaquette_su3"]["error"])
    assert cstardb.estimate(lambda x: 2 * x, obs).error == pytest.approx(2 * obs.dvalue)
    for use in (obs.gamma_method, lambda: 2 * obs, lambda: np.exp(obs)):
        with pytest.raises(CstardbError, match="limit of 10,000,000"):
            use()


@pytest.mark.parametrize("tau_exp", [0.0, 40.0])
def test_one_even_chain_gives_all_that_pyerrors_gives(tau_exp):
    x, w, numbers = ar1(300, 0.5, seed=3), np.exp(ar1(300, 0.5, seed=4)), range(4, 1201, 4)
    by_hand = pyerrors.Obs([x * w], ["e|a"], idl=[numbers]) / pyerrors.Obs([w], ["e|a"], idl=[numbers])
    by_hand.gamma_method(tau_exp=tau_exp)
    ratio = Quantity.ratio(history_of(a=numbers), x * w, w)
    found = Handout([ratio]).estimate(ratio, ErrorAnalysis(ratio, Tail(tau_exp)))
    assert (found.obs - by_hand).is_zero(atol=1e-13)
    assert (found.error, found.obs.dvalue, found.tau_int, found.tau_int_error) == pytest.approx(
        (by_hand.dvalue, by_hand.dvalue, by_hand.e_tauint["e"], by_hand.e_dtauint["e"]), rel=1e-12
    )


@given(st.floats(0.5, 3), st.floats(0.5, 3), st.integers(0, 100))
def test_arithmetic_is_that_of_pyerrors(first, second, seed):
    def formula(a, b, log, exp):
        return (2 - a) * b**1.5 / (1 + abs(-a)) + 3 / log(2 + b) - exp(a / b) * a**b

    chains, data = (
        history_of(a=range(1, 21)),
        [x + 0.01 * ar1(20, 0, (seed, n)) for n, x in enumerate((first, second))],
    )
    found = formula(*(Quantity.ratio(chains, x, np.ones(20)) for x in data), Quantity.log, Quantity.exp)
    expected = formula(*(pyerrors.Obs([x], ["e|a"]) for x in data), np.log, np.exp)
    obs = Handout([found]).obs(found)
    assert obs.value == pytest.approx(expected.value, rel=1e-12)
    assert obs.deltas["e|a"] == pytest.approx(expected.deltas["e|a"], rel=1e-8, abs=1e-12)


def test_jackknife_and_tail():
    values = ar1(20_000, 0.8, seed=5)
    plain = analysed(values, a=range(1, 20_001))
    assert plain.jackknife_error(1) == pytest.approx(values.std(ddof=1) / np.sqrt(len(values)))
    assert plain.jackknife_error(100) == pytest.approx(np.sqrt(2 * exact_tau(0.8) / len(values)), rel=0.15)
    assert ErrorAnalysis(mean(values, a=range(1, 20_001)), Tail(200)).error > 1.02 * plain.error
    with pytest.raises(CstardbError, match="too long"):
        plain.jackknife_error(15_000)


def exact_error(a, *sets):
    """Of the sum of the means of one history of unit variance over these sets of configurations."""
    share = sum(np.bincount(numbers, minlength=2000) / len(numbers) for numbers in sets)
    return np.sqrt(share @ toeplitz(a ** np.arange(2000)) @ share)


MIXES = {
    "every-second": (range(2000), range(1, 2000, 2)),
    "every-fourth": (range(2000), range(3, 2000, 4)),
    "odd-and-even": (range(0, 2000, 2), range(1, 2000, 2)),
    "two-and-three": (range(0, 2000, 2), range(0, 2000, 3)),
    "first-half": (range(2000), range(0, 1000, 4)),
    "holes": [np.flatnonzero(np.random.default_rng(0).random(2000) > 0.25)] * 2,
}


@pytest.mark.parametrize("sets", MIXES.values(), ids=MIXES)
def test_results_on_different_configurations_add_up_to_the_exact_error(sets):
    errors, a = [], 19 / 21  # τ_int = 10
    for seed in range(40):
        first, second = (mean(ar1(2000, a, (seed, k))[numbers], a=numbers) for k, numbers in enumerate(sets))
        errors.append(ErrorAnalysis(first + second).error)
    assert np.mean(errors) == pytest.approx(
        np.hypot(*(exact_error(a, numbers) for numbers in sets)), rel=0.08
    )


def test_many_short_replicas_give_the_exact_error():
    a, replicas = 19 / 21, {f"r{k}": range(100) for k in range(20)}
    found = [
        analysed(np.concatenate([ar1(100, a, (seed, k)) for k in range(20)]), **replicas)
        for seed in range(40)
    ]
    assert np.mean([x.error for x in found]) == pytest.approx(exact_error(a, range(100)) / 20**0.5, rel=0.08)
    assert {x.doubt() for x in found} == {None}


@pytest.fixture
def two_strides(local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    with rows_of(local_catalogue) as rows:
        made = rows.configurations(range(1, 2001), 0.5 + 0.01 * ar1(2000, 0.9, seed=7))
        rows.measurements(made[3::4], "x", ar1(2000, 0.9, seed=8)[3::4])
    return local_catalogue


def test_a_users_own_gamma_method_finds_the_error_of_a_formula(two_strides):
    analysis = two_strides.analyse("tiny", ["plaquette_su3", "x", "y = 50 * plaquette_su3 + x"])
    for obs in (analysis["y"], 50 * analysis["plaquette_su3"] + analysis["x"]):
        obs.gamma_method()
        assert obs.dvalue == pytest.approx(analysis.estimates["y"].error, rel=1e-6)
    assert [estimate.n for estimate in analysis.estimates.values()] == [2000, 500, 2000]


def test_estimate_joins_the_results_of_separate_analyses(two_strides):
    expected = two_strides.analyse("tiny", "y = exp(50 * plaquette_su3 + x)").estimates["y"]
    parts = [two_strides.analyse("tiny", name)[name] for name in ("plaquette_su3", "x")]
    found = cstardb.estimate(lambda p, x: np.exp(50 * p + x), *parts)
    assert (found.value, found.error, found.tau_int) == pytest.approx(
        (expected.value, expected.error, expected.tau_int)
    )
    outside = parts[1] + pyerrors.cov_Obs(0.0, 100.0**2, "scale")
    assert cstardb.estimate(lambda x: 2 * x, outside).error == pytest.approx(
        2 * np.hypot(100, parts[1].dvalue)
    )
    with pytest.raises(CstardbError, match="no observables but its arguments"):
        cstardb.estimate(lambda p: p + parts[1], parts[0])


@pytest.mark.parametrize("k", [0.2, 0.7])
def test_pareto_k_of_a_pareto_distribution(k):
    found = [pareto_k(stats.genpareto.rvs(k, size=4000, random_state=seed)) for seed in range(30)]
    assert np.mean(found) == pytest.approx(k, abs=0.05)
    assert pareto_k(np.ones(4000)) is None


@pytest.mark.parametrize(
    ("width", "sign", "warning"), [(0.5, 0.9, None), (1.5, 1, "Pareto index"), (0, 0.08, "the mean sign")]
)
def test_weights_are_warned_of_before_the_errors_fail(local_catalogue, width, sign, warning):
    add_ensemble(local_catalogue, flavours=flavour("u"))
    with rows_of(local_catalogue) as rows:
        made = rows.configurations(range(1, 2001), 0.5 + 0.01 * ar1(2000, 0.5, seed=11))
        rows.factors(made, "u", "RWTM1", width * ar1(2000, 0.5, seed=12))
        rows.signs(
            made, "u", np.where(np.random.default_rng(13).permutation(2000) < 1000 * (1 + sign), 1, -1)
        )
    warnings = local_catalogue.analyse("tiny", "plaquette_su3").warnings
    assert warning in warnings[0] if warning else warnings == ()


def test_results_are_ordinary_obs_with_true_numbers(catalogue):
    add_ensemble(catalogue, "A|B", flavours="")
    numbers = {"r2": [2, 4, 6, 10, 12, 14], "r10": [1, 3, 5, 7, 9]}
    values = {name: 0.5 + 0.01 * ar1(len(n), 0.3, seed=len(n)) for name, n in numbers.items()}
    with rows_of(catalogue, "A|B") as rows:
        for name in numbers:
            rows.measurements(
                rows.configurations(numbers[name], values[name], name), "twice", 2 * values[name]
            )
    analysis = catalogue.analyse("A|B")
    by_hand = pyerrors.Obs(
        list(values.values()), [f"A¦B|{name}" for name in numbers], idl=list(numbers.values())
    )
    assert analysis.estimates["plaquette_su3"].error == pytest.approx(
        cstardb.estimate(lambda x: x, by_hand).error
    )
    assert (analysis["twice"] - 2 * by_hand).is_zero()


def test_replicas_that_disagree_draw_a_warning(catalogue):
    add_ensemble(catalogue, flavours="")
    with rows_of(catalogue) as rows:
        for seed, (name, mean) in enumerate({"a": 0.5, "b": 0.5, "c": 0.52}.items()):
            rows.configurations(range(1, 101), mean + 0.01 * ar1(100, 0, seed), name)
    assert catalogue.analyse("tiny", replicas=["a", "b"]).warnings == ()
    (warning,) = catalogue.analyse("tiny").warnings
    assert "plaquette_su3 may be too small: the replicas disagree" in warning


def test_a_short_replica_is_explained(catalogue):
    add_ensemble(catalogue, flavours="")
    with rows_of(catalogue) as rows:
        rows.configurations(range(1, 6), [0.1, 0.2, 0.4, 0.3, 0.5], "long")
        rows.configurations([1, 2], replica="short")
    with pytest.raises(CstardbError, match=r"replica short is too short .* at least 5 .* --replica"):
        catalogue.analyse("tiny")
    found = catalogue.analyse("tiny", replicas="long").estimates["plaquette_su3"]
    assert (found.value, found.error > 0) == (pytest.approx(0.3), True)


@pytest.mark.parametrize(
    ("value", "error", "digits", "text"),
    [
        (0.05391, 0.00031, 1, "0.0539(3)"),
        (0.05391, 0.00031, 2, "0.05391(31)"),
        (0.4768, 0.0996, 2, "0.48(10)"),
        (-12.34, 1.26, 2, "-12.3(1.3)"),
        (1916.2, 52.0, 2, "1916(52)"),
        (1.0, 0.0, 2, "1"),
        (3.21e-20, 4e-22, 1, "3.21(4)e-20"),
    ],
)
def test_notation(value, error, digits, text):
    assert with_error(value, error, digits) == text


def test_a_few_clustered_measurements_beside_a_full_chain(local_catalogue):
    """On a grid as coarse as their spacing, two of them would fall on one point, and pyerrors needs five."""
    add_ensemble(local_catalogue, flavours="")
    with rows_of(local_catalogue) as rows:
        chain = rows.configurations(range(1, 21), [0.5 + 0.001 * (n % 3) for n in range(20)])
        rows.measurements([chain[n - 1] for n in (3, 4, 7, 8, 11)], "x", [1, 2, 3, 4, 5])
    assert local_catalogue.analyse("tiny", ["plaquette_su3", "x"])["x"].value == pytest.approx(3)


def test_a_column_on_too_few_configurations_is_no_slow_mode(local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    with rows_of(local_catalogue) as rows:
        made = rows.configurations(range(1, 41), 0.5 + 0.01 * ar1(40, 0.0, 1))
        rows.measurements(made[:2], "rare", [1, 2])
    assert local_catalogue.analyse("tiny", "plaquette_su3").estimates["plaquette_su3"].n == 40
