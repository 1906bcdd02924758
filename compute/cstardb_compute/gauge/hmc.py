"""Hybrid Monte Carlo for the gauge fields alone.

H = ½ Σ tr(P†P) + S over the physical links, with dU/dt = P·U and dP/dt = −F. Without quarks the
two groups do not interact, so each has its own trajectory length and step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cstardb_compute.arrays import ComplexArray, as_reals
from cstardb_compute.gauge.action import GaugeAction
from cstardb_compute.gauge.exponential import rotate
from cstardb_compute.gauge.field import gaussian_matrices, project_to_algebra, project_to_su3
from cstardb_compute.noise import Noise

# The second-order integrator of Omelyan, Mryglod and Folk.
_OMF_LAMBDA = 0.1931833275037836


@dataclass(frozen=True)
class Trajectory:
    links: list[ComplexArray]
    delta_h: float
    accepted: bool


def trajectory(
    groups: Sequence["Dynamics"], links: list[ComplexArray], noise: Noise, always_accept: bool = False
) -> Trajectory:
    """Evolve the links of every group, then accept or reject them together."""
    proposals, delta_h = [], 0.0
    for group, start in zip(groups, links, strict=True):
        proposal, momenta = start.copy(), group.momenta(noise.child("momenta", start.shape[-1]))
        delta_h -= group.energy(proposal, momenta)
        group.integrate(proposal, momenta)
        delta_h += group.energy(proposal, momenta)
        proposals.append(group.reunitarised(proposal))
    accepted = always_accept or math.log(noise.child("accept").uniform(range(1), 1)[0, 0]) < -delta_h
    return Trajectory(proposals if accepted else links, delta_h, accepted)


class Dynamics(ABC):
    """The molecular dynamics of one gauge group."""

    def __init__(self, action: GaugeAction, length: float, steps: int) -> None:
        self.action, self.length, self.steps = action, length, steps
        self.part = action.part

    def energy(self, links: ComplexArray, momenta: ComplexArray) -> float:
        return 0.5 * self.part.team.sum(float(np.square(as_reals(momenta)).sum())) + self.action.value(links)

    def integrate(self, links: ComplexArray, momenta: ComplexArray) -> None:
        """Advance both in place by the length of a trajectory."""
        step = self.length / self.steps
        momenta -= _OMF_LAMBDA * step * self.action.force(links)
        for remaining in reversed(range(self.steps)):
            for kick in (1 - 2 * _OMF_LAMBDA, _OMF_LAMBDA * (2 if remaining else 1)):
                rotate(self.part.team, links, momenta, step / 2)
                momenta -= kick * step * self.action.force(links)

    @abstractmethod
    def momenta(self, noise: Noise) -> ComplexArray: ...

    @abstractmethod
    def reunitarised(self, links: ComplexArray) -> ComplexArray: ...


class Su3Dynamics(Dynamics):
    def momenta(self, noise: Noise) -> ComplexArray:
        return project_to_algebra(gaussian_matrices(noise, self.part.global_sites()))

    def reunitarised(self, links: ComplexArray) -> ComplexArray:
        return project_to_su3(links)


class U1Dynamics(Dynamics):
    def momenta(self, noise: Noise) -> ComplexArray:
        momenta: ComplexArray = 1j * noise.normal(self.part.global_sites(), 4)[..., None, None]
        return momenta

    def reunitarised(self, links: ComplexArray) -> ComplexArray:
        phases: ComplexArray = links / np.abs(links)
        return phases
