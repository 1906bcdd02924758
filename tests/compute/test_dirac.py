import numpy as np
import pytest

from cstardb_compute.bench import vector_fma_instructions
from cstardb_compute.dirac.coefficients import unpack_site_matrices
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.layout import Layout
from cstardb_compute.dirac.odd_sites import ln_det_on_odd_sites
from cstardb_compute.dirac.operator import Dirac, squared
from cstardb_compute.errors import ComputeError
from cstardb_compute.formats import field_files
from cstardb_compute.gauge.field import GaugeField, unit_field
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.physics import DiracParameters, Lattice, bare_mass
from cstardb_compute.simd.host import compilation_target, widest
from cstardb_compute.solvers.lanczos import lowest_eigenvalue
from support import independent
from support.fields import (
    BOTH,
    DOWN,
    REFERENCE_LATTICE,
    SU3_ONLY,
    U1_ONLY,
    UP,
    apply_dirac,
    haar_field,
    random_spinors,
)

MASS = -0.3
# The size, and the bits of a vector if they are forced. 512 also runs where the processor has fewer.
LAYOUTS = [
    ((4, 4, 4, 4), ""),
    ((4, 4, 6, 4), ""),
    ((6, 6, 6, 6), ""),
    ((2, 8, 2, 6), ""),
    ((4, 4, 6, 4), "128"),
    ((4, 4, 4, 4), "64"),
    ((2, 4, 4, 4), "512"),
]


@pytest.fixture(params=LAYOUTS, ids=lambda p: "x".join(map(str, p[0])) + (p[1] and f"-{p[1]}bit"))
def size(request, monkeypatch):
    monkeypatch.setenv("CSTARDB_VECTOR_BITS", request.param[1])
    return request.param[0]


@pytest.fixture(params=range(4), ids="cstar{}".format)
def field(size, request):
    return haar_field(size, request.param)


def spin(matrix, spinors):
    return np.einsum("st,...ta->...sa", matrix, spinors)


def swap_halves(spinors):
    return np.roll(spinors, spinors.shape[1] // 2, axis=1)


@pytest.mark.parametrize("bits", ["", "64", "128", "512"])
@pytest.mark.parametrize(
    ("name", "quark", "kappa"), [("u", UP, 0.1409), ("d", DOWN, 0.138), ("su3_only", DOWN, 0.138)]
)
def test_matches_the_reference(reference, monkeypatch, bits, name, quark, kappa):
    monkeypatch.setenv("CSTARDB_VECTOR_BITS", bits)
    expected = np.load(reference / "cstar" / "dirac-refn1.npz")
    field = field_files.read(reference / "cstar" / "refn1", REFERENCE_LATTICE, BOTH)
    if name == "su3_only":
        field.u1 = None
    result = apply_dirac(Dirac(field, quark), expected["source"], bare_mass(kappa))
    assert np.abs(result - expected[name]).max() < 1e-12


def test_matches_the_definition(field):
    quark = DiracParameters(4, 1.7, 0.9, (0.0, 0.0, 0.0) if field.lattice.cstar else (0.3, -1.1, 2.0))
    psi = random_spinors(field.lattice)
    expected = independent.dirac(field, quark, MASS)(psi)
    assert np.abs(apply_dirac(Dirac(field, quark), psi, MASS) - expected).max() < 1e-12


@pytest.mark.parametrize("groups", [SU3_ONLY, U1_ONLY], ids=str)
def test_one_group_alone(groups):
    field = haar_field((4, 4, 2, 4), 2, groups)
    psi = random_spinors(field.lattice)
    assert (
        np.abs(apply_dirac(Dirac(field, UP), psi, MASS) - independent.dirac(field, UP, MASS)(psi)).max()
        < 1e-12
    )


def test_gamma5_hermiticity(field):
    dirac, x, y = Dirac(field, UP), random_spinors(field.lattice, 1), random_spinors(field.lattice, 2)
    qx, qy = (spin(independent.GAMMA5, apply_dirac(dirac, psi, MASS)) for psi in (x, y))
    assert np.vdot(x, qy) == pytest.approx(np.vdot(qx, y), rel=1e-11)
    assert np.array_equal(apply_dirac(dirac, x, MASS, gamma5=True), qx)


@pytest.mark.parametrize("group", ["su3", "u1"])
def test_gauge_covariance(field, group):
    lattice, other = field.lattice, haar_field(field.lattice.size, field.lattice.cstar, seed=9)
    matrices = other.su3[:, 0] if group == "su3" else np.exp(1j * other.u1[:, 0])[:, None, None]
    rotation = independent.doubled(lattice, matrices)
    links = independent.group_links(field)[group == "u1"]
    ahead = np.stack([independent.shifted(rotation, mu, 1, lattice.cstar) for mu in range(4)], axis=4)
    moved = (rotation[..., None, :, :] @ links @ independent.dagger(ahead))[:, : lattice.size[1]]
    moved = np.ascontiguousarray(moved.reshape(-1, 4, *moved.shape[-2:]))
    if group == "su3":
        transformed, on_quark = GaugeField(lattice, moved, field.u1), rotation
    else:
        transformed, on_quark = (
            GaugeField(lattice, field.su3, np.angle(moved[..., 0, 0])),
            rotation**UP.qhat * np.eye(3),
        )

    def rotate(psi):
        return np.einsum("...ab,...sb->...sa", on_quark, psi)

    psi = random_spinors(lattice)
    expected = rotate(apply_dirac(Dirac(field, UP), psi, MASS))
    assert np.abs(apply_dirac(Dirac(transformed, UP), rotate(psi), MASS) - expected).max() < 1e-12


def test_ctd_is_antisymmetric(field):
    x, y = random_spinors(field.lattice, 1), random_spinors(field.lattice, 2)
    dirac = Dirac(field, UP)
    if field.lattice.cstar:
        ctd_x, ctd_y = (spin(independent.C, swap_halves(apply_dirac(dirac, psi, MASS))) for psi in (x, y))
    else:
        # Without C* the mirror half is a lattice apart, with the conjugate field.
        mirror = Dirac(GaugeField(field.lattice, field.su3.conj(), -field.u1), UP)
        ctd_x, ctd_y = (
            spin(independent.C, apply_dirac(d, psi, MASS)) for d, psi in ((dirac, x), (mirror, y))
        )
    assert np.sum(x * ctd_y) == pytest.approx(-np.sum(y * ctd_x), rel=1e-11)


def test_plane_wave_on_a_unit_field():
    lattice = Lattice((4, 4, 6, 2), cstar=3)
    # Antiperiodic in time, and odd under the exchange of the halves.
    momentum = np.pi * np.array([1, 3, 1, 1]) / lattice.size
    phase = np.exp(1j * np.tensordot(momentum, np.indices(independent.spinor_shape(lattice)[:4]), 1))
    psi = phase[..., None, None] * np.random.default_rng(0).normal(size=(4, 3))
    symbol = (MASS + np.sum(1 - np.cos(momentum))) * np.eye(4) + 1j * np.tensordot(
        np.sin(momentum), independent.GAMMA, 1
    )
    assert (
        np.abs(apply_dirac(Dirac(unit_field(lattice, BOTH), UP), psi, MASS) - spin(symbol, psi)).max() < 1e-13
    )


@pytest.mark.parametrize(
    ("size", "field"),
    [
        # Each forced width needs all kernels of the solver compiled anew.
        pytest.param(
            layout, cstar, marks=pytest.mark.validation if layout[1] in ("64", "128") or cstar % 3 else ()
        )
        for layout in LAYOUTS
        for cstar in range(4)
    ],
    indirect=True,
    ids=str,
)
def test_even_odd_solve_inverts_the_full_operator(field):
    dirac, source = Dirac(field, UP), random_spinors(field.lattice)
    even_odd = EvenOdd(dirac, 1.5)
    inverse = even_odd.on_all_sites(even_odd.conjugate_gradient(0.0, 10_000))
    solution = dirac.layout.unpack(inverse(dirac.layout.pack(source), 1e-12))
    assert np.linalg.norm(apply_dirac(dirac, solution, 1.5) - source) <= 1e-12 * np.linalg.norm(source)


@pytest.mark.parametrize(("mass", "is_positive"), [(0.0, True), (-3.0, False), (-4.0, False)])
def test_the_odd_sites_against_lapack(mass, is_positive):
    dirac = Dirac(haar_field((4, 2, 2, 4), 3), DiracParameters(4, 1.0, 0.2))
    by_block = (dirac.layout.blocks, 72, -1)
    matrices = unpack_site_matrices(dirac.clover[1].reshape(by_block)) + (4 + mass) * np.eye(6)
    assert (np.linalg.eigvalsh(matrices).min() > 0) == is_positive
    inverse = -unpack_site_matrices(EvenOdd(dirac, mass).minus_inverse.reshape(by_block))
    assert np.abs(inverse @ matrices - np.eye(6)).max() < 1e-10
    expected = 2 * np.linalg.slogdet(matrices)[1].sum()
    assert ln_det_on_odd_sites(dirac, mass) == pytest.approx(expected, abs=1e-9)


def test_a_singular_site_matrix_is_refused():
    with pytest.raises(ComputeError, match="D_oo is singular"):
        EvenOdd(Dirac(unit_field(Lattice((4, 2, 2, 4), 3), BOTH), UP), -4.0)


def test_schur_complement_has_the_reference_spectrum(reference, exact):
    point = exact["refn1"]["points"][0]
    field = field_files.read(reference / "cstar" / "refn1", REFERENCE_LATTICE, BOTH)
    operator = EvenOdd(Dirac(field, UP), bare_mass(point["kappa"]))
    found = lowest_eigenvalue(
        operator.space, squared(operator.space, operator.q_hat), Noise((0,)), 10_000, 1e-6
    )
    assert found.upper**0.5 == pytest.approx(point["qhat_min"], rel=1e-9)


def test_several_right_hand_sides_equal_one_at_a_time():
    operator = EvenOdd(Dirac(haar_field((4, 4, 6, 4), 3), UP), MASS)
    fields = np.array([operator.space.gaussian(Noise((n,))) for n in range(3)])
    together, single = np.zeros_like(fields), operator.space.zeros()
    operator.apply(together.reshape(-1), fields.reshape(-1))
    for x, expected in zip(fields, together, strict=True):
        operator.apply(single, x)
        assert np.array_equal(single, expected)


@pytest.mark.parametrize("bits", ["", "512"])
def test_single_precision(monkeypatch, bits):
    monkeypatch.setenv("CSTARDB_VECTOR_BITS", bits)
    field = haar_field((4, 4, 4, 4), 3)
    psi, single = random_spinors(field.lattice), Dirac(field, UP, "float32")
    assert single.layout.simd.width == 2 * widest().width
    assert (
        1e-9 < np.abs(apply_dirac(single, psi, MASS) - apply_dirac(Dirac(field, UP), psi, MASS)).max() < 2e-5
    )


def test_partner_has_the_same_eigenvalue():
    dirac = Dirac(haar_field((4, 4, 2, 2), 2), UP)
    space, q = dirac.space, dirac.q(MASS)
    x, jx, qx, jqx, qjx = space.gaussian(Noise((0,))), *(space.zeros() for _ in range(4))
    space.pair_update(jx, 0j, 1 + 0j, x)
    q(qx, x)
    q(qjx, jx)
    space.pair_update(jqx, 0j, 1 + 0j, qx)
    assert np.abs(qjx - jqx).max() < 1e-12
    assert space.pair_dot(x, jx) == pytest.approx((0, space.dot(x, x)), abs=1e-9)


def test_noise_does_not_depend_on_the_vector_width(monkeypatch):
    drawn = []
    for bits in ("64", "512"):
        monkeypatch.setenv("CSTARDB_VECTOR_BITS", bits)
        dirac = Dirac(haar_field((4, 4, 4, 4), 1), UP)
        assert dirac.layout.simd.width == int(bits) // 64
        drawn.append(dirac.layout.unpack(dirac.space.gaussian(Noise((5,)))))
    assert np.array_equal(*drawn)


def test_a_field_of_the_wrong_size_never_reaches_a_kernel():
    dirac = Dirac(haar_field((2, 2, 2, 2), 3), UP)
    with pytest.raises(ValueError, match="components"):
        dirac.apply(dirac.space.zeros(), dirac.space.zeros()[:-8], MASS)


def test_open_boundaries_are_refused():
    with pytest.raises(ComputeError, match="periodic or open time boundaries, not SF"):
        Dirac(unit_field(Lattice((4, 2, 2, 2), 0, "SF"), BOTH), UP)
    with pytest.raises(ComputeError, match="needs cF"):
        Dirac(unit_field(Lattice((4, 2, 2, 2), 0, "open"), BOTH), UP)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_kernel_holds_vector_fma_instructions(precision):
    triple, _, features = compilation_target()
    if "x86" in triple and "+fma" not in features.split(","):
        pytest.skip("this processor has no FMA")
    layout = Layout(Part(REFERENCE_LATTICE), precision)
    instructions = vector_fma_instructions(layout)
    # For each of 2 copies, a link on 2 spins × 3 rows × 10 multiply-adds, and 6 rows of 20 for the clover term.
    assert len(instructions) >= 2 * (60 + 120)
    if "x86" in triple:
        register = {128: "%xmm", 256: "%ymm", 512: "%zmm"}[
            layout.simd.width * np.dtype(precision).itemsize * 8
        ]
        assert all(register in instruction for instruction in instructions)
