from itertools import combinations, permutations

import numpy as np
import pytest
from scipy import linalg, special, stats

from cstardb_compute.gauge.action import GaugeAction
from cstardb_compute.gauge.field import as_matrices, unit_field
from cstardb_compute.gauge.hmc import Su3Dynamics, U1Dynamics, trajectory
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.physics import Lattice
from support import independent
from support.fields import BOTH, rough_field

GROUPS = {"su3": Su3Dynamics, "u1": U1Dynamics}


def links_of(field, group):
    return field.su3 if group == "su3" else as_matrices(field.u1)


def setting(group, cstar, c0=1.0, steps=6):
    field = rough_field((4, 2, 4, 2), cstar, 0.4)
    return field, links_of(field, group), GROUPS[group](GaugeAction(field.part, 3.0, c0), 0.6, steps)


@pytest.mark.parametrize("cstar", range(4))
@pytest.mark.parametrize("group", GROUPS)
def test_action_is_half_the_sum_over_the_doubled_lattice(group, cstar):
    field, links, dynamics = setting(group, cstar, c0=5 / 3)
    doubled = independent.group_links(field)[group == "u1"]

    def deficit(*steps):
        return np.sum(
            1 - np.trace(independent.loop(doubled, cstar, *steps), axis1=-2, axis2=-1).real / links.shape[-1]
        )

    plaquettes = sum(deficit((m, 1), (n, 1), (m, -1), (n, -1)) for m, n in combinations(range(4), 2))
    rectangles = sum(
        deficit((m, 1), (m, 1), (n, 1), (m, -1), (m, -1), (n, -1)) for m, n in permutations(range(4), 2)
    )
    expected = 3.0 * (5 / 3 * plaquettes - rectangles / 12) / field.lattice.copies
    assert dynamics.action.value(links) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("c0", [1.0, 5 / 3])
@pytest.mark.parametrize("cstar", range(4))
@pytest.mark.parametrize("group", GROUPS)
def test_force_is_the_derivative_of_the_action(group, cstar, c0):
    _, links, dynamics = setting(group, cstar, c0)
    direction = dynamics.momenta(Noise((1,)))
    ahead, behind = (dynamics.action.value(linalg.expm(step * direction) @ links) for step in (1e-5, -1e-5))
    assert (ahead - behind) / 2e-5 == pytest.approx(
        np.vdot(dynamics.action.force(links), direction).real, rel=1e-6
    )


@pytest.mark.parametrize("group", GROUPS)
def test_trajectories_reverse_and_are_of_second_order(group):
    errors = []
    for steps in (10, 20):
        _, start, dynamics = setting(group, 3, steps=steps)
        links, momenta = start.copy(), dynamics.momenta(Noise((2,)))
        before = dynamics.energy(links, momenta)
        dynamics.integrate(links, momenta)
        errors.append(dynamics.energy(links, momenta) - before)
        dynamics.integrate(links, -momenta)
        assert np.abs(links - start).max() < 1e-12
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("group", "beta", "expected"),
    [("su3", 1.0, 1 / 18 + 1 / 216), ("u1", 0.3, (u := special.i1(0.3) / special.i0(0.3)) + 4 * u**5)],
)
def test_strong_coupling_plaquette(group, beta, expected):
    lattice = Lattice((4, 4, 4, 4), 3)
    dynamics = GROUPS[group](GaugeAction(Part(lattice), beta, 1.0), 2.0, 4)
    links, plaquettes, boltzmann = [links_of(unit_field(lattice, BOTH), group)], [], []
    for number in range(330):
        step = trajectory([dynamics], links, Noise((3, number)), always_accept=number < 15)
        links = step.links
        plaquettes.append(1 - dynamics.action.value(links[0]) / (6 * lattice.volume * beta))
        boltzmann.append(np.exp(-step.delta_h))
    for history, exact, largest_error in ((plaquettes, expected, 0.002), (boltzmann, 1, 0.05)):
        bins = np.reshape(history[30:], (30, -1)).mean(axis=1)
        assert abs(bins.mean() - exact) < 3.5 * stats.sem(bins) < 3.5 * largest_error


def test_noise_is_keyed_by_site_and_is_gaussian():
    noise = Noise((7, "abc"))
    whole = noise.normal(range(3000), 6)
    assert np.array_equal(noise.normal(range(1234, 1300), 6), whole[1234:1300])
    assert stats.kstest(whole.ravel(), "norm").pvalue > 0.01
    streams = np.hstack([whole, noise.child(0).normal(range(3000), 6)])
    assert np.abs(np.corrcoef(streams.T) - np.eye(12)).max() < 4 / np.sqrt(3000)
