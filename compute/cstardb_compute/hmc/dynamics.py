"""Molecular dynamics, and the trajectory that it proposes.

H = ½ Σ tr(P†P) + S over the physical links, with dU/dt = v·P·U and dP/dt = −v·F. Any speed v of each
group leaves H and the measure as they are.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cstardb_compute.arrays import as_reals
from cstardb_compute.errors import InstabilityError
from cstardb_compute.gauge.action import GaugeAction
from cstardb_compute.gauge.exponential import rotate
from cstardb_compute.gauge.field import GaugeField, gaussian_matrices, project_to_algebra, project_to_su3
from cstardb_compute.hmc.integrator import SCHEMES, schedule
from cstardb_compute.hmc.links import Action, Group, Links, field_of, links_of
from cstardb_compute.hmc.quarks import QuarkAction
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.generate import UNSTABLE, Integrator, Theory

# Gauge steps for each drift between two quark forces. They keep the cheap forces' error the smaller one.
_INNER_STEPS: dict[Integrator, int] = {"omf2": 2, "omf4": 1}

Speeds = Mapping[Group, float]


@dataclass(frozen=True)
class Trajectory:
    field: GaugeField
    delta_h: float
    accepted: bool


class GaugeActions:
    def __init__(self, part: Part, theory: Theory) -> None:
        self.by_group = {group: GaugeAction(part, x.beta, x.c0) for group, x in theory.actions.items()}

    def value(self, links: Links) -> float:
        return sum(action.value(links[group]) for group, action in self.by_group.items())

    def force(self, links: Links) -> Links:
        return {group: action.force(links[group]) for group, action in self.by_group.items()}


class Dynamics:
    def __init__(
        self, part: Part, theory: Theory, integrator: Integrator, length: float, max_iterations: int
    ) -> None:
        self.part, self._theory, self._integrator, self._length = part, theory, integrator, length
        self.gauge = GaugeActions(part, theory)
        self.quarks = QuarkAction(part, theory.quarks, max_iterations)
        self._levels: list[Action] = [self.quarks, self.gauge] if theory.quarks else [self.gauge]

    def trajectory(self, field: GaugeField, steps: int, noise: Noise, forgiven: float = 0.0) -> Trajectory:
        """`field` stays as it is. The accept step overlooks a ΔH of `forgiven`, and is exact only without."""
        links, momenta = links_of(field), self.momenta(noise.child("momenta"))
        before = (
            self.kinetic(momenta) + self.gauge.value(links) + self.quarks.draw(links, noise.child("quarks"))
        )
        try:
            self.integrate(links, momenta, steps, self.speeds(noise.child("speed")))
        except InstabilityError:
            # The reversed trajectory passes through the same momenta, so this keeps detailed balance.
            return Trajectory(field, UNSTABLE, accepted=False)
        if "su3" in links:
            links["su3"] = project_to_su3(links["su3"])
        delta_h = self.energy(links, momenta) - before
        accepted = math.log(_uniform(noise.child("accept"))) < forgiven - delta_h
        return Trajectory(
            field_of(self.part, links) if accepted else field,
            delta_h if delta_h < UNSTABLE else UNSTABLE,
            accepted,
        )

    def momenta(self, noise: Noise) -> Links:
        sites = self.part.global_sites()
        return {
            group: project_to_algebra(gaussian_matrices(noise.child(group), sites))
            if group == "su3"
            else 1j * noise.child(group).normal(sites, 4)[..., None, None]
            for group in self._theory.actions
        }

    def speeds(self, noise: Noise) -> Speeds:
        """That of SU(3) gives time the unit that it has in openQCD. U(1) is slowed to like frequencies.

        Photons are nearly free, and one whose half period were the trajectory's length would keep its
        amplitude for ever. So their speed varies from one trajectory to the next.
        """
        speeds: dict[Group, float] = {"su3": 0.5**0.5}
        if self._theory.u1 is not None:
            speeds["u1"] = (0.6 + 0.6 * _uniform(noise)) / math.sqrt(max(self._theory.u1.beta, 1))
        return speeds

    def kinetic(self, momenta: Links) -> float:
        return 0.5 * self.part.team.sum(sum(float(np.square(as_reals(p)).sum()) for p in momenta.values()))

    def energy(self, links: Links, momenta: Links) -> float:
        return self.kinetic(momenta) + sum(action.value(links) for action in self._levels)

    def integrate(self, links: Links, momenta: Links, steps: int, speeds: Speeds) -> None:
        """Advance both in place by the length of a trajectory."""
        by_level = (steps, _INNER_STEPS[self._integrator])[: len(self._levels)]
        for kicks, drift in schedule(SCHEMES[self._integrator], by_level, self._length):
            for level, kick in kicks.items():
                for group, force in self._levels[level].force(links).items():
                    force *= kick * speeds[group]
                    momenta[group] -= force
            for group in links if drift else ():
                rotate(self.part.team, links[group], momenta[group], drift * speeds[group])


def _uniform(noise: Noise) -> float:
    return float(noise.uniform(range(1), 1)[0, 0])
