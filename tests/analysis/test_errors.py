"""Statistics on seeded histories whose exact errors are known."""

import numpy as np
import pyerrors
import pytest

from cstardb import CstardbError, with_error
from cstardb.analysis.gamma import Chains, ErrorAnalysis
from cstardb.ensembles.selection import Selected
from support.ensembles import add_ensemble, rows_of
from support.synthetic import ar1


def exact_tau(a):
    return 0.5 * (1 + a) / (1 - a)


def history_of(**replicas):
    return Chains(
        "e",
        [Selected(0, 0, name, int(n), *[None] * 6) for name, numbers in replicas.items() for n in numbers],
    )


@pytest.mark.parametrize(("a", "stride"), [(0.0, 1), (0.8, 1), (0.8, 4)])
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
        found = ErrorAnalysis(history.ratio(x * w, w)).estimate
        pulls.append((found.value - 0.5) / found.error)
    assert 0.83 < np.std(pulls) < 1.15
    assert abs(np.mean(pulls)) < 0.25


def analysed(values, **replicas):
    return ErrorAnalysis(history_of(**replicas).ratio(values, np.ones(len(values))))


def test_a_few_close_measurements_do_not_change_the_error():
    values = ar1(1000, 0.6, seed=2)
    even, uneven = (
        analysed(values, a=range(10, 10001, 10)),
        analysed(values, a=[*range(1, 11), *range(20, 9911, 10)]),
    )
    assert uneven.estimate.error == pytest.approx(even.estimate.error)
    assert uneven.estimate.tau_int == pytest.approx(10 * even.estimate.tau_int, rel=0.1)
    assert (even.remark, "uneven" in uneven.remark) == (None, True)
    assert "too large" in analysed(values[:198], a=range(1, 100), b=range(4, 400, 4)).remark


def test_the_ratio_is_that_of_pyerrors():
    x, w = ar1(300, 0.5, seed=3), np.exp(ar1(300, 0.5, seed=4))
    by_hand = pyerrors.Obs([x * w], ["e|a"]) / pyerrors.Obs([w], ["e|a"])
    assert (history_of(a=range(1, 301)).ratio(x * w, w) - by_hand).is_zero(atol=1e-13)


def test_jackknife_and_tail():
    values = ar1(20_000, 0.8, seed=5)
    plain = analysed(values, a=range(1, 20_001))
    assert plain.jackknife_error(1) == pytest.approx(values.std(ddof=1) / np.sqrt(len(values)))
    assert plain.jackknife_error(100) == pytest.approx(np.sqrt(2 * exact_tau(0.8) / len(values)), rel=0.15)
    assert ErrorAnalysis(plain.obs, tau_exp=200).estimate.error > 1.02 * plain.estimate.error
    with pytest.raises(CstardbError, match="too long"):
        plain.jackknife_error(15_000)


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
    by_hand.gamma_method()
    assert analysis.estimates["plaquette_su3"].error == pytest.approx(by_hand.dvalue)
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
