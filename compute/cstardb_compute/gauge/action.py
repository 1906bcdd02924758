"""The gauge action with plaquettes and rectangles, and its force, for SU(3) and compact U(1).

S = (β/n) · [c0 Σ_plaquettes Re tr(1 − U) + c1 Σ_rectangles Re tr(1 − U)] with c1 = (1 − c0)/8, for n×n
links. The sums run over the physical sites, which under C* equals half the sum over the doubled lattice.
"""

from itertools import permutations

import numpy as np

from cstardb_compute.arrays import ComplexArray
from cstardb_compute.gauge.field import project_to_algebra
from cstardb_compute.gauge.geometry import forward
from cstardb_compute.gauge.halo import GaugeHalo
from cstardb_compute.gauge.paths import (
    PLANES,
    PathSum,
    plaquette,
    rectangle,
    summed_real_trace,
    through_links,
)
from cstardb_compute.parallel.part import Part


class GaugeAction:
    def __init__(self, part: Part, beta: float, c0: float) -> None:
        self.part, self.beta = part, beta
        self._halo = GaugeHalo(part, depth=1 if c0 == 1 else 2)
        loops = [(c0, plaquette(forward(mu), forward(nu))) for mu, nu in PLANES]
        if c0 != 1:
            c1 = (1 - c0) / 8
            loops += [(c1, rectangle(forward(mu), forward(nu))) for mu, nu in permutations(range(4), 2)]
        self._loops = PathSum(loops)
        self._total_weight = sum(weight for weight, _ in loops)
        self._loops_through_link = through_links(loops)

    def value(self, links: ComplexArray) -> float:
        traces = summed_real_trace(self._loops(*self._halo.around(links))) / links.shape[-1]
        return self.part.team.sum(float(self.beta * (self._total_weight * self.part.volume - traces)))

    def force(self, links: ComplexArray) -> ComplexArray:
        """F in the Lie algebra such that S changes by Σ Re tr(F†X) under U → (1 + X)·U."""
        surrounded = self._halo.around(links)
        loops = np.stack([paths(*surrounded) for paths in self._loops_through_link], axis=1)
        return self.beta / int(links.shape[-1]) * project_to_algebra(loops)
