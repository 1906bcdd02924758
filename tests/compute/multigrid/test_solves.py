"""The whole solver, and the choice between it and CG."""

import numpy as np
import pytest

from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.gauge.field import unit_field
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import Lattice
from cstardb_compute.schema.solve import SolveRequest
from cstardb_compute.solvers.tally import TALLY
from support import independent
from support.fields import BOTH, UP, random_spinors, rough_field, solvers_for
from support.light import CRITICAL, PLAIN, light_field
from support.teams import WHOLE, along, job, run_on_teams, saved


def solve(solvers, mass, twist=0.0, digits=100, tolerance=1e-11):
    """The iterations, once the residual is checked with Q̂."""
    even_odd = EvenOdd(solvers.dirac, mass)
    space, before = even_odd.space, TALLY.iterations
    source, image = space.gaussian(Noise((0,))), space.zeros()
    solution = solvers.inverse(even_odd, digits, twist)(source, tolerance)
    even_odd.q_hat(image, solution)
    space.pair_update(image, 1j * twist, 0j, solution)
    space.gamma5(image)
    assert space.norm(image - source) <= 1.01 * tolerance * space.norm(source)
    return TALLY.iterations - before


@pytest.mark.parametrize(
    "field",
    [
        rough_field((4, 2, 2, 2), 3, 0.3),
        rough_field((4, 4, 2, 2), 0, 0.3),
        unit_field(Lattice((4, 2, 2, 2), 1), BOTH),
    ],
    ids=["C*", "periodic", "free"],
)
def test_against_the_dense_operator(field, capsys):
    solvers, source = solvers_for(field, "multigrid", -0.3), random_spinors(field.lattice)
    even_odd, layout = EvenOdd(solvers.dirac, -0.3), solvers.dirac.layout
    found = layout.unpack(even_odd.on_all_sites(solvers.multigrid(even_odd))(layout.pack(source), 1e-13))
    expected = np.linalg.solve(independent.dense_dirac(field, UP, -0.3), source.ravel())
    assert np.abs(found.ravel() - expected).max() < 1e-11


def test_one_set_up_serves_all_masses_and_twists_and_auto_keeps_cg_for_a_very_heavy_quark(capsys):
    TALLY.reset()
    auto, plain = (solvers_for(light_field(), x, CRITICAL + 0.01, PLAIN) for x in ("auto", "cg"))
    assert solve(auto, CRITICAL + 0.01, digits=52) < 150
    assert auto.has_switched
    light, heavier = (solve(auto, CRITICAL + distance) for distance in (0.01, 0.08))
    assert light <= 1.6 * heavier
    assert 30 * light < solve(plain, CRITICAL + 0.01)
    assert max(solve(auto, CRITICAL + 0.01, twist) for twist in (0.002, 0.05, 0.6)) <= light + 3
    assert solve(auto, 2.0) == solve(plain, 2.0)
    assert solve(auto, -0.4) < solve(plain, -0.4) / 5
    assert TALLY.setups == 1
    assert not capsys.readouterr().out


@pytest.mark.parametrize(("distance", "digits", "setups"), [(1.0, 52, 0), (0.15, 5, 0), (0.15, 500, 1)])
def test_auto_sets_up_only_where_that_pays(distance, digits, setups):
    TALLY.reset()
    iterations = solve(
        solvers_for(light_field(), "auto", CRITICAL + distance, PLAIN), CRITICAL + distance, 0, digits
    )
    assert TALLY.setups == setups
    assert iterations < 150 or not setups


def test_auto_keeps_cg_on_a_tiny_lattice():
    TALLY.reset()
    assert solve(solvers_for(rough_field((4, 4, 4, 4), 3, 0.3), "auto", -0.9), -0.9, digits=10_000) > 150
    assert TALLY.setups == 0


def test_cg_takes_over_when_multigrid_stalls(capsys):
    """Deep among the doublers, the spectrum of D surrounds zero."""
    field = rough_field((4, 2, 2, 2), 3, 0.2)
    assert solve(solvers_for(field, "multigrid", -3.4), -3.4, tolerance=1e-6) > 50
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith("multigrid stalled at mass -3.4, so CG")
    hurried = solvers_for(rough_field((8, 4, 4, 4), 3, 0.2), "multigrid", 0.0, max_iterations=5)
    with pytest.raises(ConvergenceError, match="after 5 iterations"):
        solve(hurried, -1.0)


@pytest.mark.parametrize(
    "splits",
    [[along(1, 2)], pytest.param([along(0, 2), (2, 1, 2, 1)], marks=pytest.mark.validation)],
    ids=str,
)
def test_a_split_changes_neither_the_coarse_space_nor_the_iterations(tmp_path, splits):
    """Some of these parts hold one aggregate across, and their tiles cut it in two."""
    field = light_field()
    source, request = saved(field, tmp_path / "field"), SolveRequest(30, PLAIN, 0.5 / (4 + CRITICAL + 0.01))
    jobs = {x: job("solve", request, field, source, x, "multigrid") for x in (WHOLE, *splits)}
    found = run_on_teams(jobs, tmp_path)
    for outcome in found.values():
        assert outcome["residual"] <= 1e-10
        assert abs(outcome["iterations"] - found[WHOLE]["iterations"]) <= 1
