"""Factors from real jobs, against exact determinants."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy import stats

from cstardb import CstardbError, JobFailedError
from cstardb.weights.source_estimates import combine
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.noise import Noise
from cstardb_compute.schema.job import JobFolder
from cstardb_compute.schema.physics import Lattice, bare_mass
from cstardb_compute.solvers.quadrature import Quadrature
from cstardb_compute.solvers.recursion import lanczos_coefficients
from support import independent
from support.ensembles import SIZE, add_with_files, column, flavour, rational, row_counts, tuples
from support.fields import UP, rough_field
from support.jobs import compute

SHIFTS = {"u": (0.13, 0.1302, 1), "d": (0.129, 0.1291, 2), "c": (0.12, 0.12005, 1)}

CONFIGURATIONS = pytest.mark.parametrize("count", [1, pytest.param(4, marks=pytest.mark.validation)])


def is_plausible(pulls):
    return 0.005 < stats.chi2.sf(np.sum(np.square(pulls)), len(pulls)) < 0.995


def dense_dirac(number, cstar, kappa):
    return independent.dense_dirac(rough_field(SIZE, cstar, 0.3, seed=number), UP, bare_mass(kappa))


def ln_dense_weights(number, cstar, kappa, approximation):
    """ln|det D_oo| and ln det R(Q̂²), from the full matrices."""
    matrix = dense_dirac(number, cstar, kappa)
    odd = np.repeat(
        np.indices(independent.spinor_shape(Lattice(SIZE, cstar))[:4]).sum(axis=0).ravel() % 2 == 1, 12
    )
    (ee, eo), (oe, oo) = ([matrix[np.ix_(rows, columns)] for columns in (~odd, odd)] for rows in (~odd, odd))
    y = np.linalg.svd(ee - eo @ np.linalg.solve(oo, oe), compute_uv=False)[:, None] ** 2
    r = approximation["A"] * np.prod(
        (y + np.square(approximation["nu"])) / (y + np.square(approximation["mu"])), axis=1
    )
    return np.linalg.slogdet(oo)[1], np.log(r).sum()


@pytest.mark.parametrize(
    ("numbers", "sources", "seed", "solver"),
    [
        ([7], 10, 0, "auto"),  # The field with the narrowest gap.
        *(pytest.param(range(1, 9), 32, 1, x, marks=pytest.mark.validation) for x in ("auto", "multigrid")),
    ],
)
def test_reference_factors_and_spectra(local_catalogue, reference, exact, numbers, sources, seed, solver):
    catalogue = local_catalogue
    catalogue.add_ensemble(reference / "cstar" / "ensemble-heavy.toml")
    catalogue.add_configurations("ref-heavy", [reference / "cstar" / f"refn{n}" for n in numbers])
    catalogue.add_target(
        "ref-heavy", "ref-heavy+RW", kappa={name: shift[1] for name, shift in SHIFTS.items()}
    )
    catalogue.run_reweight("ref-heavy+RW", sources=sources, seed=seed, ranks=2, solver=solver)
    compute(catalogue.run_spectrum, "ref-heavy+RW", solver=solver)

    def points(row):
        known = exact[f"refn{row['number']}"]["points"]
        return [next(p for p in known if p["kappa"] == kappa) for kappa in SHIFTS[row["flavour"]][:2]]

    pulls = {"eo": [], "mass": [], "rat": []}
    for row in catalogue.sql("SELECT * FROM v_factors"):
        before, after = points(row)
        one_quark = {
            "eo": (after["ln_det_doo"] - before["ln_det_doo"]) / 2,
            "mass": before["ln_det_r"] - after["ln_det_r"],
            "rat": after["ln_abs_pfaffian"] - after["ln_det_doo"] / 2 + after["ln_det_r"],
        }
        difference = row["ln_w"] - SHIFTS[row["flavour"]][2] * one_quark[row["kind"]]
        pulls[row["kind"]].append(difference / (row["ln_w_error"] or 1))
    print({kind: np.mean(np.square(values)) for kind, values in pulls.items()}, np.abs(pulls["eo"]).max())
    assert [len(values) for values in pulls.values()] == [len(numbers) * len(SHIFTS)] * 3
    assert np.abs(pulls["eo"]).max() < 1e-9
    assert is_plausible(pulls["mass"])
    assert is_plausible(pulls["rat"])
    spectra = catalogue.sql("SELECT * FROM v_spectra")
    assert len(spectra) == len(numbers) * len(SHIFTS)
    for row in spectra:
        expected = points(row)[1]
        assert (row["qhat_min"], row["qhat_max"]) == pytest.approx(
            (expected["qhat_min"], expected["qhat_max"]), rel=1e-4
        )


@pytest.mark.parametrize(
    ("cstar", "multiplicity", "power", "copies"),
    [
        (1, 2, "-1/2", 1),
        (2, 3, "-1/4", 3),
        (0, 1, "-1/4", 2),
        pytest.param(3, 1, "-1/4", 1, marks=pytest.mark.validation),
        pytest.param(0, 2, "-1/2", 2, marks=pytest.mark.validation),
    ],
)
@CONFIGURATIONS
def test_total_weight_with_another_approximation(local_catalogue, count, cstar, multiplicity, power, copies):
    # The degrees are so low that a wrong or doubled W_rat would show. The new range even misses the spectrum.
    quark = flavour("u", multiplicity=multiplicity, extra=rational(power, 2, [0.2, 9.0]))
    add_with_files(local_catalogue, count, flavours=quark, cstar=cstar)
    simulated = local_catalogue.ensemble("tiny").flavours[0].rational
    local_catalogue.add_target("tiny", "moved", kappa={"u": 0.1205}, degree={"u": 3}, range={"u": [1.5, 8.0]})
    exponent, pulls = multiplicity / (2 if cstar else 1), []
    sampled = {number: ln_dense_weights(number, cstar, 0.12, simulated) for number in range(1, count + 1)}
    for name, kappa in (("tiny", 0.12), ("moved", 0.1205)):
        compute(local_catalogue.run_reweight, name, sources=40, steps=2)
        for weight in local_catalogue.weights(name):
            ln_det_oo, ln_det_r = sampled[weight.number]
            ln_det = np.linalg.slogdet(dense_dirac(weight.number, cstar, kappa))[1]
            assert weight.ln_w_error < 0.15
            pulls.append(
                (weight.ln_w - (exponent * (ln_det - ln_det_oo) + copies * ln_det_r)) / weight.ln_w_error
            )
    assert is_plausible(pulls)


@CONFIGURATIONS
def test_there_and_back(local_catalogue, count):
    totals = []
    for name, kappa, other in (("there", 0.12, 0.123), ("back", 0.123, 0.12)):
        add_with_files(local_catalogue, count, name, flavour("u", kappa, extra=rational()))
        local_catalogue.add_target(name, f"{name}+RW", kappa={"u": other})
        compute(local_catalogue.run_reweight, f"{name}+RW", seed=len(name))
        query = "SELECT SUM(ln_w), SUM(ln_w_error * ln_w_error) FROM v_factors WHERE kind != 'rat' AND ensemble = "
        totals.append(
            np.array(tuples(local_catalogue, f"{query} '{name}+RW' GROUP BY number ORDER BY number"))
        )
    ln_w, variance = sum(totals).T
    assert np.abs(totals[0][:, 0]).min() > 10
    assert is_plausible(ln_w / np.sqrt(variance))
    assert set(column(local_catalogue, "SELECT steps FROM v_factors WHERE kind = 'mass'")) == {8}


def with_target(catalogue, count=2):
    add_with_files(catalogue, count, flavours=flavour("d", multiplicity=2, extra=rational(degree=3)))
    catalogue.add_target("tiny", "moved", kappa={"d": 0.1201})
    return catalogue


def factors(catalogue):
    return tuples(catalogue, "SELECT kind, sources, ln_w, ln_w_error FROM v_factors ORDER BY number, kind")


def test_more_sources_add_to_the_earlier_ones(catalogue, new):
    compute(with_target(catalogue).run_reweight, "moved", sources=1, seed=5)
    assert [(kind, sources, error) for kind, sources, _, error in factors(catalogue)[:3]] == [
        ("eo", None, 0),
        ("mass", 1, None),
        ("rat", 1, None),
    ]
    with pytest.raises(CstardbError, match="has 1 steps, and further sources need the same"):
        catalogue.run_reweight("moved", sources=3, steps=2)
    job = compute(catalogue.run_reweight, "moved", sources=3, seed=5)
    request = JobFolder(Path(job.folder)).read_job().tasks[0].request
    assert [(factor["kind"], factor["sources"]) for factor in request["factors"]] == [
        ("mass", [1, 3]),
        ("rat", [1, 3]),
    ]
    assert catalogue.run_reweight("moved", sources=2) is None
    with new() as other:
        with_target(other).run_reweight("moved", sources=3, seed=5, ranks=2)
        assert factors(other) == factors(catalogue)
        compute(other.run_reweight, "moved", sources=3, seed=6, again=True)
        assert [a == b for a, b in zip(factors(other), factors(catalogue), strict=True)] == [
            True,
            False,
            False,
        ] * 2


def test_a_target_needs_no_factors_of_its_parent(local_catalogue):
    compute(with_target(local_catalogue, 5).run_reweight, "moved", sources=2)
    analysis = local_catalogue.analyse("moved", "plaquette_su3")
    assert analysis.estimates["plaquette_su3"].parent_weighting == "unweighted"


def test_degenerate_quarks_get_independent_sources(local_catalogue):
    quarks = flavour("d", multiplicity=2, extra=rational()) + flavour("s", extra=rational())
    add_with_files(local_catalogue, 1, flavours=quarks)
    job = compute(local_catalogue.run_reweight, "tiny", sources=2)
    output = JobFolder(Path(job.folder)).read_result(1)[0].output
    assert len({value for factor in output["factors"] for values in factor.values() for value in values}) == 6


def test_an_estimate_that_is_not_finite_is_no_row(local_catalogue, new):
    with pytest.raises(JobFailedError, match="did not converge"):
        with_target(local_catalogue).run_reweight("moved", configs=1, sources=4, max_iterations=3)
    with new() as other:
        good = (
            JobFolder(Path(with_target(other).run_reweight("moved", configs=1, sources=4).folder))
            .read_result(1)[0]
            .output
        )
    good["factors"][1]["copy 1, step 0, pole 2"][3] = math.inf
    folder = JobFolder(Path(local_catalogue.job(1).folder))
    folder.write_result(replace(folder.read_result(1)[0], output=good, error=None))
    assert "not finite" in local_catalogue.sync_jobs(1)[0].tasks[0].message
    assert row_counts(local_catalogue)["result"] == 0


def test_parts_are_averaged_as_exponentials_and_then_multiplied():
    ln_w, error = combine({"first": [math.log(1), math.log(0.5)], "second": [math.log(1), math.log(0.25)]})
    assert math.exp(ln_w) == pytest.approx(0.46875, abs=1e-15)
    assert error == pytest.approx(math.hypot(0.25 / 0.75, 0.375 / 0.625))


@given(
    st.lists(st.lists(st.floats(-30, 30), min_size=2, max_size=5), min_size=1, max_size=4),
    st.floats(-5000, 5000),
)
def test_a_constant_passes_through_the_logarithm(parts, constant):
    ln_w, error = combine(dict(enumerate(parts)))
    assert ln_w == pytest.approx(np.log([np.exp(part).mean() for part in parts]).sum(), abs=1e-11)
    moved = combine({n: [x + constant for x in part] for n, part in enumerate(parts)})
    assert moved == pytest.approx((ln_w + len(parts) * constant, error), abs=1e-9)


def test_the_change_of_q_hat_is_exact():
    dirac = Dirac(rough_field(SIZE, 3, 0.3), UP)
    before, after = EvenOdd(dirac, -0.1), EvenOdd(dirac, 0.2)
    x, change, old, new = before.space.gaussian(Noise((0,))), *(before.space.zeros() for _ in range(3))
    before.q_hat_change(change, x, after)
    before.q_hat(old, x)
    after.q_hat(new, x)
    assert np.abs(new - old - change).max() < 1e-13


@pytest.mark.parametrize("exponent", [-0.25, -0.5, -1 / 64, -63 / 64])
def test_quadrature_of_a_power(exponent):
    space = Dirac(rough_field(SIZE, 3, 0.3), UP).space
    values, eta = np.geomspace(1e-3, 50, space.size), space.gaussian(Noise((0,)))
    expected = np.sum(eta**2 * values**exponent)
    recursion = lanczos_coefficients(space, lambda out, x: np.multiply(values, x, out=out), eta, 10_000)
    rule = Quadrature(space.dot(eta, eta), recursion)
    assert rule.squared_norm * rule.power(exponent, rule.start)[0] == pytest.approx(
        expected, abs=1e-6 * values[0] ** exponent
    )
