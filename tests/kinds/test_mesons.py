import json

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb_compute.formats import field_files
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.mesons.correlators import Mesons, wall_source
from cstardb_compute.mesons.dressing import dressing_factor, string_phases
from cstardb_compute.noise import Noise
from cstardb_compute.schema.mesons import MesonRequest, Valence
from cstardb_compute.schema.physics import bare_mass
from support import independent
from support.ensembles import RATIONAL, add_ensemble, add_with_files, column, flavour, tuples
from support.fields import BOTH, DOWN, REFERENCE_LATTICE, UP, rough_field
from support.jobs import compute

QUARKS = (Valence("u", UP, 0.12), Valence("d", DOWN, 0.11))


def mesons(field, dressing, sources=1, source_time=0):
    return Mesons(
        field,
        MesonRequest(10_000, QUARKS, (("u", "d"), ("d", "d")), dressing, sources, source_time),
        "cg",
        Noise(()),
    )


@pytest.fixture(params=[("coulomb", "cg"), ("string", "cg"), ("coulomb", "multigrid")], ids=" ".join)
def reference_case(request, reference):
    """The measurement on the first reference field, and its noise-free P as [pair][time]."""
    dressing, solver = request.param
    exact = json.loads((reference / "cstar" / "observables.json").read_text())["refn1"]["pseudoscalar"][
        dressing
    ]
    field = field_files.read(reference / "cstar" / "refn1", REFERENCE_LATTICE, BOTH)
    quarks = (Valence("u", UP, 0.13), Valence("d", DOWN, 0.129), Valence("c", UP, 0.12))
    return Mesons(
        field, MesonRequest(10_000, quarks, tuple(map(tuple, exact)), dressing, 1, 0), solver, Noise(())
    ), np.array(list(exact.values()))


def test_reference_correlators_within_their_errors(reference_case):
    measurement, exact = reference_case
    samples = np.array([[pair.P for pair in measurement.measure(Noise((n,)))] for n in range(40)])
    errors = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - exact) < 3.5 * errors)
    assert np.all(errors < 0.06 * exact)


@pytest.mark.validation
def test_reference_correlators_without_noise(reference_case):
    measurement, exact = reference_case
    shape = independent.spinor_shape(REFERENCE_LATTICE)
    size = int(np.prod(shape))
    total = sum(measurement.contract(np.eye(1, size, n, complex).reshape(shape)) for n in range(size // 4))
    assert total[:, 0] == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("dressing", ["coulomb", "string"])
@pytest.mark.parametrize("cstar", [1, 2, 3])
def test_u1_gauge_invariance_source_by_source(cstar, dressing):
    field = rough_field((4, 4, 2, 4), cstar, 0.4)
    omega = np.random.default_rng(0).uniform(-9, 9, field.lattice.size)
    doubled = np.concatenate([omega, -omega], axis=1)
    ahead = np.stack([independent.shifted(doubled, mu, 1, cstar)[:, :4] for mu in range(4)], axis=-1)
    angles = np.angle(np.exp(1j * (field.u1 + (omega[..., None] - ahead).reshape(-1, 4))))
    eta = wall_source(field.part, 1, Noise((0,)))
    before, after = (
        mesons(f, dressing).contract(eta) for f in (field, GaugeField(field.lattice, field.su3, angles))
    )
    assert after == pytest.approx(before, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("cstar", [1, 2, 3])
def test_the_coulomb_dressing_solves_its_equation(cstar):
    field = rough_field((2, 4, 6, 4), cstar, 0.6)
    links = independent.group_links(field)[1]

    def step(values, mu, sense):
        return independent.shifted(values, mu, sense, cstar)

    for k, (coulomb, string) in enumerate(
        zip(*(string_phases(field, d) for d in ("coulomb", "string")), strict=True), 1
    ):
        phase = np.concatenate([coulomb - string, string - coulomb], axis=1)
        part, divergence = (step(phase, k, 1) - phase) / 2, 0
        for j in {1, 2, 3} - {k}:
            turns = [(k, 1), (j, 1), (k, -1), (j, -1), (k, 1)]
            tensor = (
                sum(independent.square(links, cstar, *turns[i : i + 2]).imag[..., 0, 0] for i in range(4)) / 4
            )
            divergence += (step(tensor, j, 1) - step(tensor, j, -1)) / 2
        assert (
            np.abs(sum(step(part, j, 1) + step(part, j, -1) - 2 * part for j in (1, 2, 3)) - divergence).max()
            < 1e-13
        )


def test_both_channels_against_dense_inverses():
    field = rough_field((4, 2, 2, 2), 3, 0.3)
    eta, phases, chi = wall_source(field.part, 2, Noise((1,))), string_phases(field, "string"), []
    for quark in QUARKS:
        factor, matrix = (
            dressing_factor(phases, quark.dirac.qhat),
            independent.dense_dirac(field, quark.dirac, bare_mass(quark.kappa)),
        )
        chi.append(factor * np.linalg.solve(matrix, (factor.conj() * eta).ravel()).reshape(eta.shape))
    expected = [
        np.einsum("txyzra,rs,txyzsa->t", chi[0].conj(), g, chi[1]).real / 16
        for g in (np.eye(4), independent.GAMMA[0])
    ]
    assert mesons(field, "string").contract(eta)[0] == pytest.approx(np.array(expected), rel=1e-10)


def test_time_counts_from_the_source():
    field = rough_field((8, 2, 2, 2), 3, 0.2)
    for source_time in (5, None):
        correlator = mesons(field, "coulomb", 6, source_time).measure(Noise((2,)))[0]
        assert (np.argmax(correlator.P), np.argmin(correlator.P)) == (0, 4)
        assert correlator.A0[1] * correlator.A0[-1] < 0


def test_a_target_measures_only_the_pairs_that_moved(catalogue):
    add_with_files(catalogue, 1, flavours=flavour("u", extra=RATIONAL) + flavour("d", qhat=-2))
    catalogue.add_target("tiny", "lighter", kappa={"u": 0.125})
    for name in ("tiny", "lighter"):
        compute(catalogue.run_mesons, name, sources=2)
        assert catalogue.run_mesons(name, sources=1) is None
    query = "SELECT flavours, value FROM v_correlators WHERE channel = 'P' AND t = 2 AND ensemble = "
    parent, target = (dict(tuples(catalogue, f"{query} '{name}'")) for name in ("tiny", "lighter"))
    assert {pair: np.sign(target[pair] - parent[pair]) for pair in parent} == {"u,u": 1, "u,d": 1, "d,d": 0}
    assert column(catalogue, "SELECT COUNT(*) FROM correlator") == [2 * (3 + 2)]
    assert catalogue.run_mesons("tiny", sources=2, x0="random") is not None
    assert catalogue.run_mesons("tiny", sources=2, x0="random") is None


@pytest.mark.parametrize(
    ("ensemble", "options", "cause"),
    [
        ({"cstar": 0}, {}, r"needs C\* boundaries"),
        ({"flavours": flavour("e", qhat=3)}, {}, "needs an even one"),
        ({"flavours": ""}, {}, "no flavours"),
        ({}, {"x0": 4}, "between 0 and 3"),
        ({}, {"x0": "any"}, "a time slice or random"),
        ({}, {"dressing": "none"}, "coulomb or string"),
    ],
)
def test_refusals(local_catalogue, ensemble, options, cause):
    add_ensemble(local_catalogue, **ensemble)
    with pytest.raises(CstardbError, match=cause):
        local_catalogue.run_mesons("tiny", **options)


def test_the_axial_correlator_gives_the_mass_of_free_quarks():
    """The mean mass is −(A0(t+1) − A0(t−1))/(4·P(t)), and A0 is odd. Walls without momentum have no noise."""
    field, masses = rough_field((32, 2, 2, 2), 0, 0.0), (0.02, 0.04)
    quarks = tuple(Valence(str(m), UP, 1 / (8 + 2 * m)) for m in masses)
    measurement = Mesons(
        field, MesonRequest(10_000, quarks, (("0.02", "0.04"),), "string", 1, 0), "cg", Noise(())
    )
    walls = np.zeros((4, *independent.spinor_shape(field.lattice)), complex)
    for spin, wall in enumerate(walls):
        wall[0, ..., spin, 0] = 1
    p, a0 = sum(measurement.contract(wall)[0] for wall in walls)
    assert a0[1:] == pytest.approx(-a0[:0:-1], abs=1e-9)
    assert -(a0[3:] - a0[1:-2]) / (4 * p[2:-1]) == pytest.approx(0.03, rel=0.03)
