from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cstardb_compute.gauge.field import unit_field
from cstardb_compute.noise import Noise
from cstardb_compute.schema.certificate import certified_sign, net_flow
from cstardb_compute.schema.physics import Lattice, bare_mass
from cstardb_compute.schema.sign import Mode, Point, Scan
from cstardb_compute.sign import fast, paper
from cstardb_compute.sign.branch import crossings_between
from cstardb_compute.sign.spectrometer import Spectrometer
from support import independent
from support.fields import BOTH, OPEN_UP, SU3_ONLY, U1_ONLY, opened, rough_field, solvers_for, tiled_in_time

# With periodic time, the cF of OPEN_UP has no effect.
FIELDS = {
    "cstar0": lambda: rough_field((4, 4, 2, 2), 0, 0.55, seed=1),
    "cstar1": lambda: rough_field((4, 2, 2, 2), 1, 0.55, SU3_ONLY, seed=2),
    "cstar2": lambda: rough_field((4, 2, 2, 2), 2, 0.55, seed=4),
    "cstar3": lambda: rough_field((4, 2, 2, 2), 3, 0.55, seed=2),
    "three-equal-colours": lambda: rough_field((4, 2, 2, 2), 3, 1.0, U1_ONLY, seed=3),
    "tiled": lambda: tiled_in_time(rough_field((2, 2, 2, 2), 3, 0.8, seed=1), 3),
    "open": lambda: opened(rough_field((4, 2, 2, 2), 3, 0.55, seed=1)),
}


@cache
def with_crossings(name):
    field = FIELDS[name]()
    return field, independent.crossing_masses(field, OPEN_UP)


def find_sign(field, mass, method, solver="cg"):
    spectrometer, kappa = (
        Spectrometer(solvers_for(field, solver, mass, OPEN_UP), Noise((0,))),
        0.5 / (mass + 4),
    )
    if method == "paper":
        return paper.scan(spectrometer, kappa)
    scan, (sign,) = fast.scan(spectrometer, [kappa])
    return scan, sign


def check_against_dense_algebra(field, crossings, mass, methods=("fast", "paper"), solver="cg"):
    above, lowest = crossings[crossings > mass], np.abs(independent.q_spectrum(field, OPEN_UP, mass)).min()
    for method in methods:
        scan, sign = find_sign(field, mass, method, solver)
        assert (sign.sign, sign.crossings) == ((-1) ** len(above), len(above)), method
        assert sign.lambda_min == pytest.approx(lowest, rel=1e-3), method
        assert scan.crossings == pytest.approx(above, abs=5e-3), method
        if method == "fast":
            assert certified_sign(scan, bare_mass(sign.kappa)) == sign.sign
    return scan


QUICK_CROSSINGS = [
    ("cstar0", 1e-6),
    ("cstar1", -1e-6),
    ("cstar1", 1e-6),
    ("three-equal-colours", -0.03),  # It needs more than the lowest mode.
    ("three-equal-colours", 1e-6),  # All its vectors fall into one cluster.
    ("tiled", -1e-6),
    ("open", -0.03),
]


@pytest.mark.parametrize(
    ("name", "offset"),
    [
        pytest.param(*case, marks=() if case in QUICK_CROSSINGS else pytest.mark.validation)
        for case in product(FIELDS, [-0.03, -1e-6, 1e-6])
    ],
)
def test_both_sides_of_a_crossing(name, offset):
    field, crossings = with_crossings(name)
    assert crossings[-1] > -1.6
    check_against_dense_algebra(field, crossings, crossings[-1] + offset)


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(64))
@pytest.mark.parametrize("solver", ["cg", "multigrid"])
def test_many_random_fields(seed, solver):
    rng, cstar, groups = (
        np.random.default_rng(seed),
        seed % 4,
        [BOTH, BOTH, SU3_ONLY, U1_ONLY, BOTH][seed % 5],
    )
    field = rough_field((4, 2, 2, 2) if cstar else (4, 4, 2, 2), cstar, rng.uniform(0.4, 1.0), groups, seed)
    if seed >= 60:
        field = opened(rough_field((6, *field.lattice.size[1:]), cstar, rng.uniform(0.4, 1.0), groups, seed))
    crossings = independent.crossing_masses(field, OPEN_UP)
    mass = rng.choice([-1.3, *crossings[crossings > -1.5]]) + rng.choice([-1, 1]) * 10 ** rng.uniform(-5, -1)
    check_against_dense_algebra(field, crossings, mass, solver=solver)


@pytest.mark.parametrize(
    ("name", "offset", "solver"),
    [
        ("cstar2", 0.05, "cg"),
        ("cstar0", 0.05, "multigrid"),
        ("cstar1", 1e-6, "multigrid"),
        *(
            pytest.param(*case, marks=pytest.mark.validation)
            for case in [
                ("cstar3", 0.05, "cg"),
                ("cstar3", 1e-6, "multigrid"),  # It stalls, and is not tried again at that mass.
                ("cstar3", 0.05, "multigrid"),
                ("three-equal-colours", 0.05, "multigrid"),
                ("open", 0.05, "multigrid"),
            ]
        ),
    ],
)
def test_every_statement_of_a_certificate_is_true(name, offset, solver):
    field, crossings = with_crossings(name)
    scan = check_against_dense_algebra(field, crossings, crossings[-1] - offset, ["fast"], solver)
    matrix = independent.dense_dirac(field, OPEN_UP, scan.safe_mass)
    assert 0 <= np.linalg.eigvalsh(matrix + matrix.conj().T)[0] / 2 < 0.01
    assert any(point.modes for point in scan.points)
    for point in scan.points:
        spectrum = list(independent.q_spectrum(field, OPEN_UP, point.mass))
        for mode in point.modes:
            nearest = min(spectrum, key=lambda value: abs(value - mode.value))
            assert abs(nearest - mode.value) <= point.residual
            spectrum.remove(nearest)
        assert point.bound <= np.abs(spectrum).min()


def test_one_scan_serves_several_masses():
    field, crossings = with_crossings("cstar2")
    masses = [crossings[-1] - 1e-3, crossings[-1] + 1e-3, -0.2, 1.0]
    _, signs = fast.scan(Spectrometer(solvers_for(field), Noise((0,))), [0.5 / (m + 4) for m in masses])
    assert [sign.sign for sign in signs] == [-1, 1, 1, 1]


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_on_a_crossing_the_sign_is_undetermined(method):
    field, crossings = with_crossings("cstar1")
    _, sign = find_sign(field, crossings[-1], method)
    assert (sign.sign, sign.crossings) == (None, None)
    assert "eigenvalue within" in sign.reason


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_free_field(method):
    _, sign = find_sign(unit_field(Lattice((4, 4, 2, 2), 3), BOTH), -0.1, method)
    assert (sign.sign, sign.crossings) == (1, 0)
    assert sign.lambda_min == pytest.approx(
        np.hypot(np.sin(np.pi / 4), 1 - np.cos(np.pi / 4) - 0.1), rel=1e-6
    )


def test_a_certificate_with_a_hole_proves_nothing():
    points = (Point(-0.4, 0.06, 0.06), Point(-0.3, 0.05, 0.05), Point(-0.2, 0.11, 0.11))
    scan = Scan("fast", -0.1, points, ())
    assert certified_sign(scan, -0.4) == 1
    assert certified_sign(scan, -0.35) is None
    assert certified_sign(replace(scan, points=points[::2]), -0.4) is None
    assert certified_sign(replace(scan, points=points[:2]), -0.4) is None
    assert certified_sign(replace(scan, safe_mass=-0.05), -0.4) is None


@given(st.integers(0, 10**6), st.floats(0.01, 1.5), st.integers(0, 4), st.integers(0, 4))
def test_net_flow_is_right_whenever_it_is_given(seed, width, left_modes, right_modes):
    rng = np.random.default_rng(seed)
    matrix, gamma5 = rng.normal(size=(8, 8)) / 2, np.diag([1, -1] * 4)

    def observe(mass, count):
        values = np.array(sorted(np.linalg.eigvalsh(matrix + matrix.T + mass * gamma5), key=abs))
        modes = tuple(Mode(value, 0.0) for value in sorted(values[:count] + rng.uniform(-0.02, 0.02, count)))
        point = Point(mass, abs(values[count]) * 0.99, abs(values[0]), modes, 0.02)
        return point, sum(values[count:] > 0) + sum(mode.value > 0 for mode in modes)

    (left, before), (right, after) = observe(0.0, left_modes), observe(width, right_modes)
    assert net_flow(left, right) in (None, after - before)


def test_a_dip_through_zero_is_not_overlooked():
    # λ = (m − 0.05)² − 0.001 is positive at both ends and has two zeros.
    assert crossings_between(0.0, Mode(0.0015, -0.1), 0.1, Mode(0.0015, 0.1)) is None
    assert crossings_between(0.0, Mode(0.0015, -0.1), 0.03, Mode(-0.0006, -0.04)) == pytest.approx(
        [0.05 - 0.001**0.5]
    )
    assert crossings_between(0.0, Mode(0.02, -0.1), 0.1, Mode(0.02, 0.1)) == []
