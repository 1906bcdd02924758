"""Single precision inside the solvers must not show in their results."""

from itertools import islice

import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal

from cstardb_compute.dirac import operator
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import Dirac, squared
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.noise import Noise
from cstardb_compute.sign.spectrometer import Spectrometer
from cstardb_compute.solvers import lanczos
from cstardb_compute.solvers.recursion import coefficients_of_square
from support import independent
from support.fields import UP, apply_dirac, haar_field, random_spinors, rough_field, solvers_for


@pytest.fixture(autouse=True)
def on_any_lattice(monkeypatch):
    monkeypatch.setattr(operator, "_LEAST_VOLUME_FOR_SINGLE", 0)


@pytest.fixture
def applications(monkeypatch):
    """The precision of each application of D̂."""
    precisions, apply = [], EvenOdd.apply

    def counted(self, *arguments, **options):
        precisions.append(self.layout.simd.precision)
        apply(self, *arguments, **options)

    monkeypatch.setattr(EvenOdd, "apply", counted)
    return precisions


def relative_residual(even_odd, solution, source, shift=0.0):
    image = even_odd.space.zeros()
    squared(even_odd.space, even_odd.q_hat, shift)(image, solution)
    return np.linalg.norm(image - source) / np.linalg.norm(source)


@pytest.mark.parametrize("cstar", [0, 3])
def test_the_rounded_operator_is_the_operator_in_single_precision(cstar):
    field = haar_field((4, 4, 6, 4), cstar)
    dirac, psi = Dirac(field, UP), random_spinors(field.lattice)
    rounded, there, _ = dirac.single
    assert 1e-9 < np.abs(apply_dirac(rounded, psi, 0.1) - independent.dirac(field, UP, 0.1)(psi)).max() < 2e-5
    assert np.array_equal(
        there.table(dirac.layout.pack(psi).reshape(2, -1)).ravel(), rounded.layout.pack(psi)
    )
    dirac.load(haar_field((4, 4, 6, 4), cstar, seed=1))
    assert not np.array_equal(dirac.single.dirac.links, rounded.links)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_single_precision_does_the_work_and_double_precision_sets_the_residual(applications, shift, scale):
    even_odd = EvenOdd(Dirac(rough_field((4, 4, 4, 4), 3, 0.2), UP), -0.2)
    source = scale * even_odd.space.gaussian(Noise((0,)))
    solution = even_odd.solve_squared(source, shift, 1e-12, 10_000)
    assert 0 < applications.count("float64") < applications.count("float32") / 10
    assert relative_residual(even_odd, solution, source, shift) <= 1e-12


def test_double_precision_takes_over_near_a_zero_mode(applications):
    field = rough_field((4, 2, 2, 2), 3, 0.55, seed=2)
    even_odd = EvenOdd(Dirac(field, UP), independent.crossing_masses(field, UP)[-1] + 1e-4)
    source = even_odd.space.gaussian(Noise((0,)))
    solution = even_odd.solve_squared(source, 0.0, 1e-4, 100_000)
    assert (applications[0], applications[-10:]) == ("float32", ["float64"] * 10)
    assert relative_residual(even_odd, solution, source) <= 1e-4


def test_failures_are_those_of_double_precision():
    even_odd = EvenOdd(Dirac(rough_field((4, 2, 2, 2), 3, 0.2), UP), 0.0)
    source = even_odd.space.gaussian(Noise((0,)))
    with pytest.raises(ConvergenceError, match="after 3 iterations"):
        even_odd.solve_squared(source, 0.0, 1e-10, 3)
    with pytest.raises(ConvergenceError, match="limit of rounding"):
        even_odd.solve_squared(source, 0.0, 1e-18, 10_000)
    with pytest.raises(ConvergenceError, match="not positive"):
        even_odd.solve_squared(np.nan * source, 0.0, 1e-10, 10_000)
    assert not even_odd.solve_squared(0 * source, 0.0, 1e-10, 10).any()


def test_the_bounds_of_a_scan_hold_as_it_nears_a_zero_mode():
    field = rough_field((4, 2, 2, 2), 3, 0.55, seed=2)
    spectrometer, crossing = (
        Spectrometer(solvers_for(field), Noise((0,))),
        independent.crossing_masses(field, UP)[-1],
    )
    for mass in crossing + np.array([2, 1.5, 1, 0.6, 1e-3, 0.01]):
        (point, _), exact = spectrometer.bounded(mass), np.abs(independent.q_spectrum(field, UP, mass)).min()
        assert 0.9 * exact < point.bound <= exact
    matrix = independent.dense_dirac(field, UP, spectrometer.safe_mass())
    assert 0 <= np.linalg.eigvalsh(matrix + matrix.conj().T)[0] / 2 < 0.01


def test_the_rounding_of_a_long_recursion_stays_far_within_its_allowance():
    dirac = Dirac(rough_field((4, 4, 4, 4), 3, 0.4), UP)
    lowest = []
    for x in (dirac, dirac.single.dirac):
        alphas, betas = np.transpose(
            list(
                islice(
                    coefficients_of_square(x.space, x.q_update(-0.6), x.space.gaussian(Noise((0,))), 9999),
                    3000,
                )
            )
        )
        lowest.append(eigvalsh_tridiagonal(alphas, betas[:-1], select="i", select_range=(0, 0))[0] ** 0.5)
    allowance = lanczos.ROUNDING["float32"] * alphas.max() ** 0.5
    assert 0 < abs(lowest[1] - lowest[0]) < allowance / 30


def test_an_update_is_the_operator_and_a_sum():
    dirac = Dirac(haar_field((4, 4, 4, 4), 3), UP)
    x, y, image = (dirac.space.gaussian(Noise((n,))) for n in range(3))
    dirac.q(0.1)(image, x)
    expected = 0.3 * y - 1.7 * image
    assert dirac.q_update(0.1)(y, 0.3, -1.7, x) == pytest.approx(expected @ expected, rel=1e-13)
    assert np.abs(y - expected).max() < 1e-13
