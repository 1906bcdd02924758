"""The bound from Lanczos on Q⁻¹, for a diagonal Q and solvers that are as wrong as they may be."""

import numpy as np
import pytest

from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.errors import TooSlowError
from cstardb_compute.noise import Noise
from cstardb_compute.solvers.inverse_lanczos import smallest_modulus
from cstardb_compute.solvers.lanczos import MISS_PROBABILITY, least_weight
from support.fields import UP, haar_field


@pytest.fixture(scope="module")
def space():
    return Dirac(haar_field((4, 4, 4, 4), 0), UP).space


def diagonal(space, lowest):
    """Above the given entries, a dense spectrum of both signs from 0.01 up."""
    values = np.linspace(0.01**0.5, 7**0.5, space.size) ** 2 * (-1) ** np.arange(space.size)
    values[0] = lowest
    return values, lambda out, x: np.multiply(values, x, out=out)


def hiding(values):
    """Spends all of its tolerance on leaving the first mode out."""

    def inverse(source, tolerance):
        seen = source.copy()
        seen[0] -= np.clip(seen[0], *(0.999 * tolerance * np.linalg.norm(source) * np.array([-1, 1])))
        return seen / values

    return inverse


@pytest.mark.parametrize("lowest", [0.0075, -0.0075, 0.004, -1e-4])
def test_a_mode_of_the_least_plausible_weight_cannot_be_hidden(space, lowest):
    (values, q), start = diagonal(space, lowest), space.gaussian(Noise((0,)))
    start[0] = 1.01 * least_weight(space, MISS_PROBABILITY) ** 0.5 * space.norm(start)
    assert 0.5 * abs(lowest) < smallest_modulus(space, q, hiding(values), start).bound <= abs(lowest)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("lowest", "is_isolated"), [(0.00996, False), (-0.006, False), (3e-4, True)])
def test_the_estimate_has_its_accuracy(space, lowest, is_isolated, seed):
    values, q = diagonal(space, lowest)
    found = smallest_modulus(space, q, hiding(values), space.gaussian(Noise((seed,))), accuracy=1e-3)
    assert found.estimate == pytest.approx(abs(lowest), rel=1e-3)
    assert 0.8 * abs(lowest) < found.bound <= abs(lowest)
    assert found.is_isolated == is_isolated


def test_a_solver_that_misses_its_tolerance_gives_no_bound(space):
    values, q = diagonal(space, 0.004)
    with pytest.raises(TooSlowError, match="stuck"):
        smallest_modulus(space, q, lambda x, _: hiding(values)(x, 1.0), space.gaussian(Noise((0,))))
