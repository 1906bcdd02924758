import numpy as np
import pytest

from cstardb_compute.dirac.layout import Layout
from cstardb_compute.dirac.operator import Dirac, squared
from cstardb_compute.dirac.space import Space
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.physics import Lattice
from cstardb_compute.solvers import lanczos
from cstardb_compute.solvers.cg import conjugate_gradient
from cstardb_compute.solvers.lanczos import lowest_eigenvalue
from cstardb_compute.solvers.power import largest_eigenvalue
from cstardb_compute.solvers.subspace import LowModeSolver
from support import independent
from support.fields import BOTH, U1_ONLY, UP, rough_field

NOISE = Noise(("solvers",))


@pytest.fixture(scope="module")
def space():
    return Space(Layout(Part(Lattice((4, 4, 2, 2), 0))))


def diagonal(values, calls=None):
    """Each value belongs to two real components, as an eigenvalue of a complex operator does."""
    entries = np.repeat(values, 2)

    def apply(out, x):
        np.multiply(entries, x, out=out)
        if calls is not None:
            calls.append(1)

    return apply


def test_cg_with_and_without_a_preconditioner(space):
    values, source = np.geomspace(1e-3, 10, space.size // 2), space.gaussian(NOISE)
    calls = {}
    for name, preconditioner in (("plain", None), ("preconditioned", diagonal(values**-0.8))):
        calls[name] = []
        solution = conjugate_gradient(
            space, diagonal(values, calls[name]), source, 1e-12, 10_000, preconditioner
        )
        assert np.linalg.norm(np.repeat(values, 2) * solution - source) <= 1e-12 * np.linalg.norm(source)
    assert len(calls["preconditioned"]) < len(calls["plain"]) / 10


def test_cg_trusts_only_the_true_residual(space):
    entries = np.linspace(1, 2, space.size)

    def in_single_precision(out, x):
        out[:] = (entries * x).astype(np.float32)

    with pytest.raises(ConvergenceError, match="limit of rounding"):
        conjugate_gradient(space, in_single_precision, space.gaussian(NOISE), 1e-12, 10_000)


def test_cg_failures(space):
    source = space.gaussian(NOISE)
    with pytest.raises(ConvergenceError, match="after 3 iterations"):
        conjugate_gradient(space, diagonal(np.geomspace(1e-3, 10, space.size // 2)), source, 1e-10, 3)
    for value in (-1.0, np.nan):
        with pytest.raises(ConvergenceError, match="not positive"):
            conjugate_gradient(space, diagonal(np.full(space.size // 2, value)), source, 1e-10, 100)
    assert not conjugate_gradient(space, diagonal(np.ones(space.size // 2)), space.zeros(), 1e-10, 100).any()


@pytest.mark.parametrize("lowest", [[1e-6], [0.0099, 0.00991], [0.01], [-0.5]])
def test_lanczos_encloses_the_lowest_eigenvalue(space, lowest):
    operator = diagonal(np.concatenate([lowest, np.linspace(0.01, 50, space.size // 2 - len(lowest))]))
    for seed in range(10):
        found = lowest_eigenvalue(space, operator, Noise((seed,)), 10_000, relative=0.01)
        assert found.lower <= lowest[0] <= found.upper + 1e-13
        assert found.upper - found.lower <= 0.01 * abs(found.upper)


def test_lanczos_misses_no_more_often_than_it_promises(space, monkeypatch):
    """A lone eigenvalue below a dense band is the hardest to notice. With a loose promise, misses show."""
    monkeypatch.setattr(lanczos, "MISS_PROBABILITY", 0.3)
    operator = diagonal(np.concatenate([[0.79], np.linspace(1, 50, space.size // 2 - 1)]))
    bounds = [
        lowest_eigenvalue(space, operator, Noise((seed,)), 10_000, relative=0.2).lower for seed in range(400)
    ]
    assert 0 < np.mean(np.array(bounds) > 0.79) < 0.3


def test_lanczos_on_a_multiple_of_the_identity(space):
    found = lowest_eigenvalue(space, diagonal(np.full(space.size // 2, 3.0)), NOISE, 10, relative=1e-3)
    assert 2.997 <= found.lower <= 3 == pytest.approx(found.upper)


def test_lanczos_failures(space):
    with pytest.raises(ConvergenceError, match="did not converge in 20 iterations"):
        lowest_eigenvalue(space, diagonal(np.linspace(0.01, 50, space.size // 2)), NOISE, 20, relative=0.01)
    with pytest.raises(ConvergenceError, match="not finite"):
        lowest_eigenvalue(space, diagonal(np.full(space.size // 2, np.nan)), NOISE, 20)


def test_chebyshev_acceleration_beats_the_plain_power_method(space):
    calls, values = [], np.concatenate([[1.0], np.linspace(0, 0.8, space.size // 2 - 1)])
    assert largest_eigenvalue(
        space, diagonal(values, calls), space.gaussian(NOISE), 1e-6, 1000
    ) == pytest.approx(1, abs=1e-9)
    assert len(calls) < 0.6 * np.log(1e-6) / np.log(0.8)


@pytest.mark.parametrize(
    ("cstar", "groups"), [(0, BOTH), (3, BOTH), (2, U1_ONLY)], ids=["single", "pairs", "three-colours"]
)
def test_low_modes_agree_with_dense_algebra(cstar, groups):
    field, mass = rough_field((4, 2, 2, 2), cstar, 0.6, groups), -1.0
    dirac, spectrum = Dirac(field, UP), independent.q_spectrum(field, UP, mass)
    pairs = LowModeSolver(dirac.space, NOISE, 100_000).solve(dirac.q(mass), 9.0, wanted=4, accuracy=1e-5)
    expected = np.sort(spectrum[np.argsort(np.abs(spectrum))[: len(pairs.values)]])
    assert len(pairs.values) >= 4
    assert np.abs(pairs.values - expected).max() <= pairs.residual < 1e-5
    slopes = (independent.q_spectrum(field, UP, mass + 1e-7) - spectrum) / 1e-7
    nearest = np.abs(spectrum - pairs.values[0]).argmin()
    assert dirac.space.chirality(pairs.vectors[0]) == pytest.approx(slopes[nearest], abs=1e-3)


def test_hermitian_part_and_square():
    field = rough_field((4, 2, 2, 2), 1, 0.6)
    dirac, matrix = Dirac(field, UP), independent.dense_dirac(field, UP, -0.2)
    for operator, dense in (
        (dirac.hermitian_part(-0.2), (matrix + matrix.conj().T) / 2),
        (squared(dirac.space, dirac.q(-0.2)), matrix.conj().T @ matrix),
    ):
        found = lowest_eigenvalue(dirac.space, operator, NOISE, 10_000, absolute=1e-6)
        assert found.lower <= np.linalg.eigvalsh(dense)[0] <= found.lower + 1e-6
