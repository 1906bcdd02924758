"""Each action against its definition, and each force against the derivative of its action."""

from itertools import combinations, permutations

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import linalg

from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import Dirac, squared
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.gauge.action import GaugeAction
from cstardb_compute.hmc.dynamics import Dynamics
from cstardb_compute.hmc.links import links_of
from cstardb_compute.noise import Noise
from cstardb_compute.solvers.multishift import solve_shifted
from support import independent
from support.fields import BOTH, SU3_ONLY, U1_ONLY, UP, rough_field
from support.theories import theory_for

SIZE = (4, 2, 4, 2)


def assert_force_is_derivative(dynamics, action, links):
    """Along a random direction in each group."""
    force, directions = action.force(links), dynamics.momenta(Noise((1,)))
    for group, direction in directions.items():
        ahead, behind = (
            action.value(links | {group: linalg.expm(step * direction) @ links[group]})
            for step in (2e-5, -2e-5)
        )
        slope = np.vdot(force[group], direction).real
        assert abs((ahead - behind) / 4e-5 - slope) < 2e-6 * np.linalg.norm(force[group]), group


@pytest.mark.parametrize("cstar", range(4))
@pytest.mark.parametrize("group", ["su3", "u1"])
def test_gauge_action_is_half_the_sum_over_the_doubled_lattice(group, cstar):
    field = rough_field(SIZE, cstar, 0.4)
    links, doubled = links_of(field)[group], independent.group_links(field)[group == "u1"]

    def deficit(*steps):
        return np.sum(
            1 - np.trace(independent.loop(doubled, cstar, *steps), axis1=-2, axis2=-1).real / links.shape[-1]
        )

    plaquettes = sum(deficit((m, 1), (n, 1), (m, -1), (n, -1)) for m, n in combinations(range(4), 2))
    rectangles = sum(
        deficit((m, 1), (m, 1), (n, 1), (m, -1), (m, -1), (n, -1)) for m, n in permutations(range(4), 2)
    )
    expected = 3.0 * (5 / 3 * plaquettes - rectangles / 12) / field.lattice.copies
    assert GaugeAction(field.part, 3.0, 5 / 3).value(links) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("c0", [1.0, 5 / 3])
@pytest.mark.parametrize("cstar", range(4))
def test_gauge_forces(cstar, c0):
    field = rough_field(SIZE, cstar, 0.4)
    dynamics = Dynamics(field.part, theory_for(field, quarks=False, c0=c0), "omf4", 1.0, 1000)
    assert_force_is_derivative(dynamics, dynamics.gauge, links_of(field))


@pytest.mark.parametrize(
    ("cstar", "groups"), [*((cstar, BOTH) for cstar in range(4)), (0, SU3_ONLY), (3, U1_ONLY)], ids=str
)
def test_quark_forces(cstar, groups):
    field = rough_field(SIZE, cstar, 0.3, groups)
    dynamics, links = Dynamics(field.part, theory_for(field), "omf4", 1.0, 1000), links_of(field)
    drawn = dynamics.quarks.draw(links, Noise((2,)))
    assert dynamics.quarks.value(links) == pytest.approx(drawn, abs=1e-7)
    assert_force_is_derivative(dynamics, dynamics.quarks, links)


def test_force_of_quarks_without_a_clover_term():
    field = rough_field(SIZE, 3, 0.3)
    theory = theory_for(field)
    plain = replace(theory.quarks[0], dirac=replace(UP, csw_su3=0.0, csw_u1=0.0))
    dynamics = Dynamics(field.part, replace(theory, quarks=(plain,)), "omf4", 1.0, 1000)
    dynamics.quarks.draw(links_of(field), Noise((2,)))
    assert_force_is_derivative(dynamics, dynamics.quarks, links_of(field))


def test_every_shifted_system_is_solved():
    even_odd, shifts = EvenOdd(Dirac(rough_field(SIZE, 3, 0.3), UP), 0.1), (0.001, 0.1, 0.1, 30.0)
    space, source = even_odd.space, even_odd.space.gaussian(Noise((3,)))
    operator = squared(space, even_odd.q_hat)
    for shift, solution in zip(
        shifts, solve_shifted(space, operator, shifts, source, 1e-10, 1000), strict=True
    ):
        squared(space, even_odd.q_hat, shift)(image := space.zeros(), solution)
        assert np.linalg.norm(image - source) < 1.1e-10 * np.linalg.norm(source)
    with pytest.raises(ConvergenceError, match="after 5 iterations"):
        solve_shifted(space, operator, shifts, source, 1e-10, 5)
