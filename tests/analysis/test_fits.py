"""Fits of correlators whose masses are known. test_coverage.py has the long statistical checks."""

import numpy as np
import pyerrors
import pytest
from scipy.optimize import curve_fit

from cstardb.analysis.fits import automatic, least_squares
from cstardb.analysis.fits.correlator import Correlator, Shape
from cstardb.analysis.statistics.gamma import error_of
from cstardb.analysis.statistics.quantity import Chains, Quantity
from cstardb.analysis.unavailable import UnavailableError
from support.published_scale import load_maker


@pytest.fixture(scope="module")
def maker(reference):
    return load_maker(reference)


def correlator(table, shape=None, chains=None):
    chains, ones = chains or Chains("e", {"a": range(len(table))}), np.ones(len(table))
    points = [Quantity.ratio(chains, column, ones) for column in table.T]
    return Correlator("X", points, shape or Shape(1, len(points) - 1))


def folded(table):
    return ((table + np.roll(table[:, ::-1], 1, axis=1)) / 2)[:, :33]


def fit(table, **options):
    return automatic.ground_states([correlator(table, **options)], "fit")[0]


@pytest.mark.parametrize(("case", "truth"), [("pion", 0.109), ("d_meson", 0.52)])
def test_automatic_masses_are_unbiased_and_no_less_precise_than_a_late_window(maker, case, truth):
    tables = [folded(getattr(maker, case)(np.random.default_rng(seed), 2000)) for seed in range(24)]
    masses = [fit(table).mass for table in tables]
    errors = np.array([error_of(mass) for mass in masses])
    pulls = (np.array([mass.value for mass in masses]) - truth) / errors
    # The mean of 24 pulls has the error 0.2. The first release had +0.8 and +1.2.
    assert abs(pulls.mean()) < 0.5
    assert 0.6 < pulls.std() < 1.4
    late = [error_of(least_squares.in_window(correlator(table), (24, 32)).mass) for table in tables]
    assert errors.mean() < 1.2 * np.mean(late)


def test_partners_share_their_window_and_the_splitting_its_precision(maker):
    pulls, chains = [], Chains("e", {"a": range(2000)})
    for seed in range(10):
        pair = [correlator(folded(x), chains=chains) for x in maker.kaons(np.random.default_rng(seed), 2000)]
        charged, neutral = automatic.ground_states(pair, "fit")
        splitting = neutral.mass - charged.mass
        assert charged.window == neutral.window
        assert error_of(splitting) < 0.5 * error_of(neutral.mass)
        pulls.append((splitting.value - (0.1096 - 0.1015)) / error_of(splitting))
    assert np.sqrt(np.mean(np.square(pulls))) < 1.5


def test_p_values_of_a_true_cosh_are_even_under_autocorrelation(maker):
    cosh = maker.three_states(0.109, first=0, second=0)
    tables = (folded(cosh * (1 + maker.noise(np.random.default_rng(seed), 1000))) for seed in range(100))
    p_values = np.array([least_squares.in_window(correlator(x), (22, 32)).goodness.p_value for x in tables])
    assert np.mean(p_values < 0.25) == pytest.approx(0.25, abs=0.12)


def test_the_gradient_of_the_automatic_fit_is_its_derivative(maker):
    table = folded(maker.pion(np.random.default_rng(0), 2000))
    state, step = fit(table), 1e-5
    # The mean moves towards one configuration, while the fluctuations and so the weights stay.
    moved = fit(table + step * (table[7] - table.mean(axis=0)))
    for before, after in ((state.mass, moved.mass), (state.amplitude, moved.amplitude)):
        (shares,) = before.shares.values()
        assert (after.value - before.value) / step == pytest.approx(2000 * shares[7], rel=0.15)


def test_a_fixed_window_has_the_value_of_an_uncorrelated_fit_with_pyerrors_errors(maker):
    table, numbers = (
        folded(maker.pion(np.random.default_rng(1), 200)),
        {"a": range(1, 121), "b": range(2, 162, 2)},
    )
    points = [
        pyerrors.Obs([x[:120], x[120:]], ["e|a", "e|b"], idl=list(numbers.values())) for x in table.T[12:29]
    ]
    for point in points:
        point.gamma_method()
    expected, _ = curve_fit(
        lambda t, a, m: a * (np.exp(-m * t) + np.exp(-m * (64 - t))),
        np.arange(12, 29),
        [point.value for point in points],
        [1, 0.1],
        [point.dvalue for point in points],
        xtol=1e-14,
        ftol=1e-14,
    )
    state = least_squares.in_window(correlator(table, chains=Chains("e", numbers)), (12, 28))
    assert [state.amplitude.value, state.mass.value] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("noise", ["none", "amplitude", "tiny"])
@pytest.mark.parametrize(("mirror", "excited"), [(1, 0), (1, 0.7), (-1, 0.7), (0, -0.3)])
def test_precise_data_give_the_ground_state_of_each_shape(mirror, excited, noise):
    t, rng = np.arange(24), np.random.default_rng(0)
    exact = -sum(a * (np.exp(-m * t) + mirror * np.exp(-m * (48 - t))) for a, m in ((3, 0.3), (excited, 0.8)))
    size = {
        "none": np.zeros((200, 1)),
        "amplitude": rng.normal(0, 0.1, (200, 1)),
        "tiny": rng.normal(0, 1e-7, (200, 24)),
    }
    state = fit(exact * (1 + size[noise] - size[noise].mean()), shape=Shape(mirror, 24))
    assert (state.mass.value, state.amplitude.value) == pytest.approx((0.3, -3), rel=1e-6)
    # Such precise data have no plateau if there is an excited state at all.
    assert (bool(state.doubt), error_of(state.mass) < 1e-6) == (bool(excited), True)


def test_a_correlator_without_a_plateau_is_said_to_have_none(maker):
    table = maker.three_states(0.2, 0.12, 3, 8) * (
        1 + maker.noise(np.random.default_rng(0), 2000, gauge=0.005)
    )
    assert "cannot exclude excited states" in fit(folded(table)).doubt


def test_correlators_without_a_mass():
    def noisy(values, noise):
        return values + noise * np.random.default_rng(0).normal(size=(50, len(values)))

    with pytest.raises(UnavailableError, match="lost in noise from t = 2 on"):
        fit(noisy([1, 0.5, -0.1, 0.1, 0], 0.5))
    for rising in ([1, 2, 3, 4, 5], range(1, 21)):
        with pytest.raises(UnavailableError, match="does not fall"):
            fit(noisy(rising, 0.01))
    state = fit(noisy(np.cosh(0.8 * np.array([2, 1, 0])), 1e-9))
    assert (state.window, state.goodness.p_value, state.mass.value) == ((1, 2), None, pytest.approx(0.8))
    assert "excited states may remain" in state.doubt
