"""Each part of the multigrid solver against its identity."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.layout import EVEN, ODD
from cstardb_compute.dirac.operator import Dirac, Terms
from cstardb_compute.multigrid.aggregates import Aggregates
from cstardb_compute.multigrid.coarse import CoarseSolver
from cstardb_compute.multigrid.galerkin import project
from cstardb_compute.multigrid.smoother import Smoother
from cstardb_compute.multigrid.transfer import Transfer
from cstardb_compute.multigrid.transfer_kernels import ROWS
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.team import ALONE
from cstardb_compute.schema.footprint import VECTORS, aggregate_shape
from cstardb_compute.schema.physics import Lattice
from cstardb_compute.solvers.gmres import Gmres
from support.fields import UP, rough_field
from support.teams import WHOLE

# The basis and the coarse matrices have 16 bits.
PACKED = 3e-4
LATTICES = [((16, 4, 4, 4), 0), ((4, 16, 4, 4), 1), ((4, 4, 12, 4), 2), ((8, 4, 4, 16), 3), ((6, 6, 6, 6), 3)]


@cache
def levels(size, cstar):
    dirac = Dirac(rough_field(size, cstar, 0.2), UP).single.dirac
    fields = (dirac.space.gaussian(Noise((k,))) for k in range(VECTORS))
    return dirac, Transfer(Aggregates(dirac.layout), fields)


def random_coarse(transfer):
    shape = transfer.aggregates.count, transfer.layout.copies, 2, ROWS
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def prolonged(dirac, transfer, coarse):
    transfer.prolong_all(field := dirac.space.zeros(), coarse)
    return field


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("size", "split", "shape"),
    [
        ((64, 32, 32, 32), (8, 4, 4, 2), (4, 4, 4, 4)),
        ((48, 24, 24, 24), WHOLE, (4, 4, 4, 4)),
        ((48, 24, 24, 24), (4, 4, 1, 1), (4, 3, 4, 4)),
        ((6, 6, 6, 6), WHOLE, (3, 3, 3, 3)),
        ((40, 20, 20, 20), WHOLE, (4, 5, 5, 5)),
    ],
)
def test_the_aggregates_of_common_lattices(size, split, shape):
    assert aggregate_shape(Lattice(size, 3), split) == shape


@given(st.tuples(*[st.tuples(st.integers(1, 12), st.integers(1, 4))] * 4))
def test_every_even_lattice_has_aggregates(halves_and_ranks):
    size, split = tuple(2 * n * ranks for n, ranks in halves_and_ranks), tuple(r for _, r in halves_and_ranks)
    for extent, ranks, n in zip(size, split, aggregate_shape(Lattice(size, 0), split), strict=True):
        assert extent // ranks % n == 0
        assert extent // n % 2 == 0


@pytest.mark.parametrize(("size", "cstar"), LATTICES, ids=str)
def test_the_basis_is_orthonormal_and_keeps_the_chirality(size, cstar):
    dirac, transfer = levels(size, cstar)
    coarse, other = random_coarse(transfer), dirac.space.gaussian(Noise(("other",)))
    field = prolonged(dirac, transfer, coarse)
    assert distance(transfer.restrict_all(field), coarse) < PACKED
    assert dirac.space.dot(field, other) == pytest.approx(
        np.vdot(coarse, transfer.restrict_all(other)), abs=0.01
    )
    dirac.space.gamma5(field)
    coarse[..., VECTORS:] *= -1
    assert np.array_equal(field, prolonged(dirac, transfer, coarse))


def test_the_coarse_space_holds_its_fields_and_drops_one_that_repeats():
    dirac, _ = levels(*LATTICES[0])
    fields = [dirac.space.gaussian(Noise((min(k, VECTORS - 2),))) for k in range(VECTORS)]
    transfer = Transfer(Aggregates(dirac.layout), map(dirac.space.copy, fields))
    for field in fields:
        assert distance(prolonged(dirac, transfer, transfer.restrict_all(field)), field) < PACKED
    # Its row must not make the coarse equation singular.
    solver = CoarseSolver(transfer.aggregates, project(dirac, transfer, 0.1), 0.1, 0.0)
    assert 0 < np.linalg.norm(solver.solve(random_coarse(transfer), 1e-4)) < 100


@pytest.mark.parametrize(("size", "cstar"), LATTICES, ids=str)
def test_the_coarse_equation_is_the_projected_one_at_any_mass_and_twist(size, cstar):
    dirac, transfer = levels(size, cstar)
    source, image, terms = random_coarse(transfer), dirac.space.zeros(), Terms(mass=-2.5, twist=0.4)
    solver = CoarseSolver(transfer.aggregates, project(dirac, transfer, -2.0), terms.mass, terms.twist)
    halves = dirac.layout.halves(prolonged(dirac, transfer, solver.solve(source, 1e-5)))
    for parity in (EVEN, ODD):
        dirac.rows(parity, dirac.layout.halves(image)[parity], halves[parity], halves[1 - parity], terms)
    assert distance(transfer.restrict_all(image), source) < PACKED


@pytest.mark.parametrize(("steps", "twist"), [(1, 0.0), (7, 0.0), (8, 0.5), (20, 0.0)])
def test_the_smoother_is_gmres_on_its_sample(steps, twist):
    single = EvenOdd(Dirac(rough_field((4, 4, 4, 4), 3, 0.3), UP), -0.9).single
    space, operator, sample = single.space, single.twisted(twist), single.space.gaussian(Noise((0,)))
    smoothed, by_gmres = space.zeros(), space.zeros()
    Smoother(space, operator, sample, steps).add(smoothed, space.copy(sample))
    assert Gmres(ALONE, space.size, steps).solve(by_gmres, operator, sample, 1e-3).iterations == steps
    assert distance(smoothed, by_gmres) < 1e-3


def test_gmres_needs_fewer_iterations_with_the_directions_that_it_keeps():
    rng = np.random.default_rng(0)
    matrix = np.diag([0.002, 0.005, *np.linspace(0.2, 2, 198)]) + 0.002 * rng.normal(size=(200, 200))
    gmres, solution, iterations = Gmres(ALONE, 200, 100, memory=6), np.zeros(200, np.float32), []
    for source in rng.normal(size=(5, 200)):
        iterations.append(
            gmres.solve(solution, lambda out, x: np.matmul(matrix, x, out=out), source, 1e-3).iterations
        )
        assert 3e-4 < distance(matrix @ solution, source) < 1.1e-3
    assert iterations[-1] < 0.6 * iterations[0]
    assert gmres.solve(solution, None, np.zeros(200), 1e-3).iterations == 0
    assert math.hypot(*solution) == 0
