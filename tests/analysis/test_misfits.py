"""Automatic fits refuse what their model does not describe, and nothing else."""

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb.analysis.fits import automatic
from cstardb.analysis.fits.correlator import Correlator, Shape
from cstardb.analysis.statistics.gamma import error_of
from cstardb.analysis.statistics.quantity import Chains, Quantity

PION = ((1, 0.109), (1.5, 0.409), (8, 1.009))


def states(extent, *levels, mirror=1):
    t = np.arange(extent // 2 + 1)
    return sum(a * (np.exp(-m * t) + mirror * np.exp(-m * (extent - t))) for a, m in levels)


def mass(exact, noise, mirror=1, count=50):
    table = exact * (1 + noise * np.random.default_rng(0).normal(size=(count, len(exact))))
    chains, centre = Chains("e", {"a": range(count)}), len(exact) - 1
    points = [Quantity.mean(chains, column, np.ones(count)) for column in table.T]
    return automatic.ground_states([Correlator("X", points, Shape(mirror, centre))], "fit")[0].mass


def imported(catalogue, reference, case, file, symmetry):
    folder = reference / "file-cases" / case
    catalogue.add_ensemble(folder / "ensemble.toml")
    catalogue.import_correlators("X", folder / file, "p", symmetry=symmetry)


def test_a_folded_correlator_without_its_symmetry(catalogue, reference):
    imported(catalogue, reference, "folded-as-none", "folded.txt", "none")
    with pytest.raises(CstardbError, match=r"times too large: .* --symmetry even --again"):
        catalogue.analyse("X", "mass(p)")
    folded = reference / "file-cases" / "folded-as-none" / "folded.txt"
    catalogue.import_correlators("X", folded, "p", symmetry="even", again=True)
    found = catalogue.analyse("X", "m = mass(p)").estimates["m"]
    assert abs(found.value - 0.15) < 3 * found.error < 1e-3


def test_a_staggered_correlator(catalogue, reference):
    imported(catalogue, reference, "staggered", "stag.txt", "even")
    analysis = catalogue.analyse("X")
    assert "oscillates in t" in analysis.unavailable["mass(p)"]
    assert "oscillates in t" in analysis.warnings[0]


@pytest.mark.parametrize(
    ("exact", "noise", "mirror", "cause"),
    [
        (states(24, (1, 0.15)), 0.1, 0, "a mass of zero: .* --symmetry even"),
        (states(12, (1, 0.6)), 0.01, 0, "--symmetry even"),
        (states(24, (1, 0.5)) * np.where(np.arange(13) == 10, 1.1, 1), 1e-3, 1, "two states miss it by"),
        (states(24, (1, 0.5)) * (-1) ** np.arange(13), 1e-3, 1, "changes its sign at t = 2"),
    ],
    ids=["noisy-cosh", "short-cosh", "wrong-slice", "alternating"],
)
def test_each_cause_is_named(exact, noise, mirror, cause):
    with pytest.raises(CstardbError, match=cause):
        mass(exact, noise, mirror)


@pytest.mark.parametrize(("extent", "noise"), [(8, 1e-4), (16, 1e-8), (24, 1e-5)])
def test_precise_data_still_fit_and_their_error_covers_the_state_that_the_fit_lacks(extent, noise):
    found = mass(states(extent, *PION), noise)
    assert abs(found.value - 0.109) < 3 * error_of(found) < 5 * abs(found.value - 0.109) + 0.1


@pytest.mark.validation
@pytest.mark.parametrize("mirror", [1, 0])
@pytest.mark.parametrize("extent", [12, 20, 32, 64])
@pytest.mark.parametrize("noise", [0.1, 1e-3, 1e-6, 1e-12])
def test_no_precision_is_refused(extent, noise, mirror):
    exact = states(extent, *PION, mirror=mirror)
    assert 0.07 < mass(exact, noise, mirror).value < np.log(exact[1] / exact[2])
