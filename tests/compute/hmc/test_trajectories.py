"""Molecular dynamics, the accept step and the tuner."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import special, stats

from cstardb.options.jobs import NEW_CHAIN
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import unit_field
from cstardb_compute.hmc import pseudofermion
from cstardb_compute.hmc.dynamics import Dynamics
from cstardb_compute.hmc.links import links_of
from cstardb_compute.hmc.step_tuning import first_tuning, next_tuning, require_movement
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.generate import UNSTABLE, Chain, StepTuning, Theory
from cstardb_compute.schema.physics import Groups, Lattice, Su3Action, U1Action
from support.fields import rough_field
from support.theories import theory_for


def prepared(cstar, integrator, length, flavours):
    field = rough_field((4, 2, 4, 2), cstar, 0.3)
    theory = theory_for(field, c0=1.0)
    dynamics = Dynamics(
        field.part, replace(theory, quarks=theory.quarks[:flavours]), integrator, length, 1000
    )
    dynamics.quarks.draw(links_of(field), Noise((1,)))
    return dynamics, links_of(field), dynamics.momenta(Noise((2,))), dynamics.speeds(Noise((3,)))


@pytest.mark.parametrize(("cstar", "integrator", "steps"), [(0, "omf2", 6), (3, "omf4", 3)])
def test_trajectories_reverse(cstar, integrator, steps):
    dynamics, links, momenta, speeds = prepared(cstar, integrator, 1.0, flavours=3)
    first_links, first_momenta = ({group: x.copy() for group, x in both.items()} for both in (links, momenta))
    energy = dynamics.energy(links, momenta)
    dynamics.integrate(links, momenta, steps, speeds)
    assert all(np.abs(links[group] - first_links[group]).max() > 0.1 for group in links)
    momenta = {group: -x for group, x in momenta.items()}
    dynamics.integrate(links, momenta, steps, speeds)
    errors = [np.abs(links[g] - first_links[g]).max() for g in links]
    errors += [np.abs(momenta[g] + first_momenta[g]).max() for g in links]
    errors.append(abs(dynamics.energy(links, momenta) - energy))
    assert max(errors) < 1e-10


@pytest.mark.parametrize(("flavours", "length"), [(0, 0.5), (1, 0.25)])
@pytest.mark.parametrize(("integrator", "order"), [("omf2", 2), ("omf4", 4)])
def test_delta_h_falls_with_the_order_of_the_integrator(integrator, order, flavours, length, monkeypatch):
    monkeypatch.setattr(pseudofermion, "FORCE_TOLERANCE", 1e-11)  # The usual one alone gives a ΔH of 1e-7.
    errors = []
    for step in (1 / 16, 1 / 32):
        dynamics, links, momenta, speeds = prepared(3, integrator, length, flavours)
        before = dynamics.energy(links, momenta)
        dynamics.integrate(links, momenta, round(length / step), speeds)
        errors.append(dynamics.energy(links, momenta) - before)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_strong_coupling_plaquettes_and_the_mean_boltzmann_factor():
    lattice, u1 = Lattice((4, 4, 4, 4), 3), U1Action(alpha=1 / (4 * np.pi * 0.3), invqel=1.0)
    dynamics = Dynamics(Part(lattice), Theory(Su3Action(1.0), u1), "omf2", 2.0, 1)
    field, rows = unit_field(lattice, Groups(True, True)), []
    for number in range(255):
        step = dynamics.trajectory(field, 3, Noise((3, number)), forgiven=100 * (number < 10))
        field, links = step.field, links_of(step.field)
        actions = dynamics.gauge.by_group.items()
        rows.append(
            [
                *(1 - a.value(links[g]) / (6 * lattice.volume * a.beta) for g, a in actions),
                np.exp(-step.delta_h),
            ]
        )
    bins, u = np.reshape(rows[15:], (24, -1, 3)).mean(axis=1), special.i1(0.3) / special.i0(0.3)
    assert np.all(abs(bins.mean(axis=0) - [1 / 18 + 1 / 216, u + 4 * u**5, 1]) < 3.5 * stats.sem(bins))
    assert np.all(stats.sem(bins) < [0.001, 0.003, 0.06])


def test_an_unstable_trajectory_is_rejected():
    field = rough_field((4, 2, 4, 2), 3, 0.3)
    step = Dynamics(field.part, theory_for(field, quarks=False), "omf2", 50.0, 1).trajectory(
        field, 1, Noise((1,))
    )
    assert (step.delta_h, step.accepted, step.field is field) == (UNSTABLE, False, True)


@pytest.mark.parametrize(("integrator", "order"), [("omf2", 2), ("omf4", 4)])
@pytest.mark.parametrize("needed", [3, 20, 150])
def test_steps_are_tuned_and_then_fixed(integrator, order, needed):
    """On a model in which ΔH is Gaussian, and of variance 0.25 at the needed steps: 80% are then accepted."""
    chain, random = Chain(**NEW_CHAIN | {"integrator": integrator}), np.random.default_rng(needed)
    tuning, steps = first_tuning(chain, volume=256), []
    for number in range(1, 201):
        width = 0.5 * (needed / tuning.steps) ** order
        delta_h = random.normal(width**2 / 2, width)
        tuning = next_tuning(chain, tuning, number, delta_h, np.log(random.uniform()) < -delta_h)
        require_movement(tuning, number)
        steps.append(tuning.steps)
    assert len(set(steps[99:])) == 1
    assert 0.9 * needed <= tuning.steps <= 1.5 * needed + 1


def test_only_a_lasting_run_of_rejections_stops_a_chain():
    for harmless in ((2.0,) * 39, (1e9,) * 5, (*(50.0,) * 5, 1.0, 50.0)):
        require_movement(StepTuning(4, 4, harmless), 100)
    for stuck in ((2.0,) * 40, (50.0,) * 6):
        with pytest.raises(ComputeError, match="acceptance is near zero"):
            require_movement(StepTuning(4, 4, stuck), 100)
