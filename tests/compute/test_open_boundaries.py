"""Open time boundaries against dense algebra on the sites that have quarks. `test_sign.py` has the signs."""

from itertools import product

import numpy as np
import pytest
from msgspec.structs import replace

from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.odd_sites import ln_det_on_odd_sites, ln_det_ratio_on_odd_sites
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import as_matrices, unit_field
from cstardb_compute.gauge.flow import densities, flow
from cstardb_compute.kinds.spectrum import spectral_ranges
from cstardb_compute.mesons.correlators import Mesons, wall_source
from cstardb_compute.mesons.dressing import dressing_factor, string_phases
from cstardb_compute.noise import Noise
from cstardb_compute.reweight.factors import estimate
from cstardb_compute.schema.mesons import MesonRequest, Valence
from cstardb_compute.schema.physics import Lattice, Quarks, RationalFunction, bare_mass
from cstardb_compute.schema.reweight import FactorRequest, Quark
from cstardb_compute.solvers.tally import TALLY
from support import independent
from support.fields import (
    BOTH,
    OPEN_UP,
    SU3_ONLY,
    U1_ONLY,
    apply_dirac,
    opened,
    random_spinors,
    rough_field,
    solvers_for,
)
from support.teams import WHOLE, along, assert_same_physics, job, requests, run_on_teams, saved

FIELD = opened(rough_field((6, 2, 2, 2), 3, 0.3))


def blocks(field, mass, quark=OPEN_UP):
    """Q̂ and D_oo, and which components of the inner slices are even."""
    matrix, shape = independent.dense_dirac(field, quark, mass), independent.spinor_shape(field.lattice)
    even = (np.indices(shape)[:4].sum(axis=0) % 2 == 0)[1:-1].reshape(-1)
    (ee, eo), (oe, oo) = ([matrix[np.ix_(a, b)] for b in (even, ~even)] for a in (even, ~even))
    return np.resize(np.repeat([1, -1], 6), len(ee))[:, None] * (ee - eo @ np.linalg.solve(oo, oe)), oo, even


@pytest.mark.parametrize(
    ("size", "cstar", "groups"),
    [
        ((4, 2, 2, 2), 3, BOTH),
        ((8, 4, 2, 4), 0, BOTH),
        ((6, 4, 4, 2), 1, SU3_ONLY),
        ((6, 2, 2, 2), 2, U1_ONLY),
    ],
)
def test_the_operator_is_that_of_the_definition(size, cstar, groups):
    field = opened(rough_field(size, cstar, 0.8, groups))
    quark, psi = OPEN_UP if cstar else replace(OPEN_UP, theta=(0.3, -1.1, 2.0)), random_spinors(field.lattice)
    psi[[0, -1]] = 0
    found = apply_dirac(Dirac(field, quark), psi, -0.3)
    assert np.abs(found - independent.dirac(field, quark, -0.3)(psi)).max() < 1e-13
    assert not found[[0, -1]].any()


@pytest.mark.parametrize("solver", ["cg", "multigrid"])
def test_the_ends_of_the_spectrum_ignore_the_boundary_sites(solver):
    """So large a cF lifts all eigenvalues above the 4 + m that the kernels apply to those sites."""
    field, quark = opened(rough_field((4, 2, 2, 2), 3, 0.3)), replace(OPEN_UP, cF=9.0)
    moduli = np.abs(np.linalg.eigvalsh(blocks(field, 0.0, quark)[0]))
    assert moduli.min() > 5
    (ends,) = spectral_ranges(solvers_for(field, solver, 0.0, quark), Quarks(quark, (0.125,)), Noise(()))
    assert ends == pytest.approx((moduli.min(), moduli.max()), rel=1e-4)


def test_the_determinant_on_the_odd_sites():
    dirac, (old, new) = Dirac(FIELD, OPEN_UP), (np.linalg.slogdet(blocks(FIELD, m)[1])[1] for m in (0.1, 0.3))
    assert ln_det_on_odd_sites(dirac, 0.1) == pytest.approx(old, abs=1e-10)
    assert ln_det_ratio_on_odd_sites(dirac, 0.1, 0.3) == pytest.approx(new - old, abs=1e-10)


def test_each_source_of_a_factor_gives_the_dense_exponent():
    old, new = (
        Quark(kappa, RationalFunction((-1, 4), (0.5, 9.0), amplitude, (4.0,), (0.6,), 0.1))
        for kappa, amplitude in ((0.11, 0.3), (0.111, 0.31))
    )
    solvers = solvers_for(FIELD, mass=bare_mass(new.kappa), parameters=OPEN_UP)
    (before, _, even), (after, _, _) = (blocks(FIELD, bare_mass(x.kappa)) for x in (old, new))
    (values, vectors), one = np.linalg.eigh(after), np.eye(len(after))
    step = (before + 0.6j * one) @ np.linalg.solve(after + 0.6j * one, after + 4j * one)
    step = step @ np.linalg.inv(before + 4j * one)
    error = np.abs(values) ** -0.5 * (values**2 + 0.36) / (values**2 + 16) / 0.31
    expected = {
        ("rat", "copy 0, rat"): vectors * error @ vectors.conj().T,
        ("mass", "copy 0, step 0, pole 0"): step.conj().T @ step,
        ("mass", "copy 0, ratio"): 0.31 / 0.3 * one,
    }
    for (kind, part), matrix in expected.items():
        request = FactorRequest(kind, "u", 1, 1, OPEN_UP, old, new, 1, (0, 1), None)
        noise = solvers.dirac.space.gaussian(Noise(()).child("u", kind, part, 0))
        eta = solvers.dirac.layout.unpack(noise)[1:-1].reshape(-1)[even] * 0.5**0.5
        exponent = (eta.conj() @ (matrix - one) @ eta).real
        assert estimate(solvers, request, Noise(()))[part] == pytest.approx([-exponent], abs=1e-6), part


@pytest.mark.parametrize("solver", ["cg", "multigrid"])
def test_correlators_from_the_dense_inverse(solver):
    quarks = Valence("u", OPEN_UP, 0.12), Valence("d", replace(OPEN_UP, qhat=-2, cF=0.9), 0.11)
    request, chi = MesonRequest(10_000, quarks, (("u", "d"),), "coulomb", 1, 2), []
    eta = wall_source(FIELD.part, 2, Noise(()).child(0))
    for quark in quarks:
        factor = dressing_factor(string_phases(FIELD, "coulomb"), quark.dirac.qhat)
        matrix, solution = independent.dense_dirac(FIELD, quark.dirac, bare_mass(quark.kappa)), 0 * eta
        solution[1:-1].flat = np.linalg.solve(matrix, (factor.conj() * eta)[1:-1].reshape(-1))
        chi.append(factor * solution)
    (found,) = Mesons(FIELD, request, solver, Noise(())).measure(Noise(()))
    for values, gamma in ((found.P, np.eye(4)), (found.A0, independent.GAMMA[0])):
        expected = np.einsum("txyzsc,sr,txyzrc->t", chi[0].conj(), gamma, chi[1]).real / 16
        assert values == pytest.approx(np.roll(expected, -2), rel=1e-10, abs=0)
    with pytest.raises(ComputeError, match="time 5, where quarks vanish"):
        Mesons(FIELD, replace(request, source_time=5), solver, Noise(())).measure(Noise(()))


def test_multigrid_needs_no_more_iterations_than_with_periodic_time():
    periodic, iterations = rough_field((8, 4, 4, 4), 3, 0.25), []
    for field in (periodic, opened(periodic)):
        solvers = solvers_for(field, "multigrid", -0.6, OPEN_UP)
        even_odd, before = EvenOdd(solvers.dirac, -0.6), TALLY.iterations
        inverse = even_odd.on_all_sites(solvers.multigrid(even_odd))
        solution = inverse(solvers.dirac.space.gaussian(Noise(())), 1e-10)
        iterations.append(TALLY.iterations - before)
    assert iterations[1] <= iterations[0] + 1
    assert not solvers.dirac.layout.unpack(solution)[[0, -1]].any()


@pytest.mark.parametrize("group", ["su3", "u1"])
def test_the_flow_is_that_of_the_field_and_its_reflection_in_time(group):
    """The weights on an open boundary are those of a mirror. So this needs no second implementation."""
    field = opened(rough_field((4, 2, 4, 2), 3, 0.5))
    links, invqel = (field.su3, None) if group == "su3" else (as_matrices(field.u1), 6)
    by_time = links.reshape(4, -1, *links.shape[1:])
    doubled = by_time[[0, 1, 2, 3, 2, 1]]
    doubled[3:, :, 0] = independent.dagger(by_time[[2, 1, 0], :, 0])
    doubled, part = doubled.reshape(-1, *links.shape[1:]), unit_field(Lattice((6, 2, 4, 2), 3), BOTH).part
    flow(field.part, links, 0.05, 4)
    flow(part, doubled, 0.05, 4)
    found, expected = densities(field.part, links, invqel), densities(part, doubled, invqel)
    assert found.e_plaquette == pytest.approx(
        np.multiply(expected.e_plaquette[:4], [0.5, 1, 1, 0.5]), rel=1e-12
    )
    assert found.e_clover == pytest.approx(np.multiply(expected.e_clover[:4], [0, 1, 1, 0]), rel=1e-12)


@pytest.mark.validation
def test_multigrid_on_a_split_in_time_agrees_with_cg_on_one_rank(tmp_path):
    """With three ranks in time, the aggregates are one slice thick. So some have no quarks at all."""
    field, jobs = opened(rough_field((6, 4, 4, 4), 3, 0.3)), {}
    source, kinds = saved(field, tmp_path / "field"), ("sign fast", "spectrum", "reweight", "mesons string")
    for kind, (split, solver) in product(kinds, ((WHOLE, "cg"), (along(0, 3), "multigrid"))):
        jobs[kind, solver] = job(
            kind, requests(field, tmp_path, 0.14, 0.14)[kind], field, source, split, solver
        )
    found = run_on_teams(jobs, tmp_path)
    sign, expected = (found["sign fast", x]["scans"][0]["signs"][0] for x in ("multigrid", "cg"))
    assert sign == expected | {"lambda_min": pytest.approx(expected["lambda_min"], rel=2e-3)}
    ends, expected = (found["spectrum", x]["ranges"][0] for x in ("multigrid", "cg"))
    assert ends == pytest.approx(expected, rel=2e-4)
    for kind in kinds[2:]:
        assert_same_physics(kind, found[kind, "multigrid"], found[kind, "cg"])
