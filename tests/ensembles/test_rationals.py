import json
from fractions import Fraction

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb.ensembles.rationals import best_approximation
from support.ensembles import add_ensemble, flavour, row_counts


@pytest.fixture
def published(reference):
    return json.loads((reference / "cstar" / "values.json").read_text())["rational"]


def explicit(coefficients):
    keys = {"power": "-1/4"} | coefficients
    return "[flavour.rational]\n" + "\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())


def test_the_reference_approximation(published):
    amplitude, nu, mu, delta = best_approximation(Fraction(-1, 4), 6, 0.05, 9.0)
    assert f"{delta:.4e}" == "1.6008e-04"
    assert delta <= published["delta"]
    assert [amplitude, *nu, *mu] == pytest.approx(
        [published["A"], *published["nu"], *published["mu"]], rel=1e-7
    )


def test_zolotarev():
    amplitude, nu, mu, delta = best_approximation(Fraction(-1, 2), 8, 0.02, 6.0)
    assert (
        f"{delta:.4e} {amplitude:.8f} {nu[0]:.6f} {mu[0]:.6f}" == "2.9065e-05 0.04425190 13.977511 6.422067"
    )


@pytest.mark.parametrize(
    ("power", "degree", "ratio"),
    [
        pytest.param(power, *shape, marks=() if row == place % 4 else pytest.mark.validation)
        for row, power in enumerate(["-1/4", "-1/2", "-3/4", "-1/64"])
        for place, shape in enumerate([(1, 10), (2, 1e5), (5, 30), (11, 1e3), (24, 1e5)])
    ],
)
def test_the_error_alternates_as_only_the_best_can(power, degree, ratio):
    amplitude, nu, mu, delta = best_approximation(Fraction(power), degree, 8 / ratio, 8.0)
    y = np.geomspace(8 / ratio, 8, 40_001)[:, None] ** 2
    error = (
        amplitude
        * np.prod((y + np.square(nu)) / (y + np.square(mu)), axis=1)
        / y[:, 0] ** float(Fraction(power))
        - 1
    )
    lobes = np.split(error, np.flatnonzero(np.diff(np.sign(error))) + 1)
    assert [np.abs(lobe).max() for lobe in lobes] == pytest.approx([delta] * (2 * degree + 2), rel=2e-3)
    assert np.all(np.diff(np.ravel([nu, mu], order="F")) < 0)


def test_a_narrow_range_needs_more_than_double_precision():
    amplitude, nu, mu, delta = best_approximation(Fraction(-1, 4), 24, 4.0, 8.0)
    assert delta < 1e-50
    assert amplitude * np.prod((36 + np.square(nu)) / (36 + np.square(mu))) == pytest.approx(
        36**-0.25, rel=1e-14
    )


def test_given_coefficients_are_stored_as_they_are(catalogue, published):
    info = add_ensemble(
        catalogue, flavours=flavour("u", extra=explicit(published | {"delta": -published["delta"]}))
    )
    stored = info.flavours[0].rational
    assert [stored[key] for key in ("A", "nu", "mu")] == [published[key] for key in ("A", "nu", "mu")]
    assert stored["delta"] == pytest.approx(published["delta"], rel=1e-4)
    assert catalogue.add_ensemble("ensemble.toml") == info
    assert catalogue.add_target("tiny", "moved", kappa={"u": 0.121}).flavours[0].rational == stored


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"degree": 7}, "degree 7 needs that many"),
        ({"power": "-1/2"}, "miss the power -1/2"),
        ({"range": [0.04, 9.0]}, "delta is given as"),
        ({"mu": [1, -2]}, "mu must be a list of positive"),
    ],
)
def test_coefficients_that_do_not_fit_are_refused(local_catalogue, published, change, cause):
    with pytest.raises(CstardbError, match=f"ensemble.toml.*{cause}"):
        add_ensemble(local_catalogue, flavours=flavour("u", extra=explicit(published | change)))
    assert row_counts(local_catalogue)["flavour"] == 0
