"""Estimates of the three factors of a flavour that moves from (m, R) to (m′, R′). For each copy:

    W_eo   = |det D_oo(m′) / det D_oo(m)|^(2α)       exactly
    W_mass = det[R(Q̂_m²) / R′(Q̂_m′²)]
    W_rat  = det[(Q̂_m′²)^α · R′(Q̂_m′²)]

Each stochastic part is 1/det M = ⟨exp(−η†(M − 1)η)⟩. A power of a noisy estimate would be biased, so
every copy, step and pole has sources of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.odd_sites import ln_det_ratio_on_odd_sites
from cstardb_compute.dirac.operator import Dirac, squared
from cstardb_compute.dirac.space import Space
from cstardb_compute.noise import Noise
from cstardb_compute.reweight.mass_step import MassStep
from cstardb_compute.schema.physics import RationalFunction, bare_mass
from cstardb_compute.schema.reweight import Estimates, FactorRequest
from cstardb_compute.solvers.quadrature import Quadrature


def estimate(dirac: Dirac, request: FactorRequest, noise: Noise, max_iterations: int) -> Estimates:
    start, end = bare_mass(request.simulated.kappa), bare_mass(request.target.kappa)
    if request.kind == "eo":
        # One quark has |det D|^(1/2) on the doubled lattice, or |det D| without C*.
        return {
            "exact": [
                request.multiplicity / dirac.layout.copies * ln_det_ratio_on_odd_sites(dirac, start, end)
            ]
        }
    sampler = _Sampler(dirac, request, noise.child(request.flavour, request.kind), max_iterations)
    old, new = request.simulated.rational, request.target.rational
    if request.kind == "rat":
        return dict(
            sampler.spectral("rat", end, lambda q: q.power(new.exponent, _times(q, new, -1, q.start)))
        )
    estimates = dict(sampler.mass_steps(start, end, old)) if start != end else {}
    if new != old:
        # As one ratio. Pole by pole, large factors would have to cancel, and the noise would swamp it.
        estimates.update(
            sampler.spectral("ratio", end, lambda q: _times(q, new, 1, _times(q, old, -1, q.start)))
        )
    return estimates


@dataclass(frozen=True)
class _Sampler:
    dirac: Dirac
    request: FactorRequest
    noise: Noise
    max_iterations: int

    def mass_steps(
        self, start: float, end: float, rational: RationalFunction
    ) -> Iterator[tuple[str, list[float]]]:
        operators = (
            EvenOdd(self.dirac, mass) for mass in np.linspace(start, end, self.request.steps + 1).tolist()
        )
        for number, (before, after) in enumerate(pairwise(operators)):
            step = MassStep(before, after, self.max_iterations)
            for copy, (pole, shifts) in product(range(self.request.copies), enumerate(rational.shifts)):
                part = f"copy {copy}, step {number}, pole {pole}"
                yield part, [-step.exponent(eta, *shifts) for eta in self._sources(before.space, part)]

    def spectral(
        self, name: str, mass: float, function: Callable[[Quadrature], RealArray]
    ) -> Iterator[tuple[str, list[float]]]:
        """M is a function of Q̂², so one Krylov space for each source serves all its poles."""
        even_odd = EvenOdd(self.dirac, mass)
        space, operator = even_odd.space, squared(even_odd.space, even_odd.q_hat)
        for copy in range(self.request.copies):
            part = f"copy {copy}, {name}"
            rules = (
                Quadrature(space, operator, eta, self.max_iterations) for eta in self._sources(space, part)
            )
            yield part, [-rule.squared_norm * (float(function(rule)[0]) - 1) for rule in rules]

    def _sources(self, space: Space, part: str) -> Iterator[RealArray]:
        """With the weight exp(−η†η)."""
        for number in range(*self.request.sources):
            eta = space.gaussian(self.noise.child(part, number))
            space.update(eta, 0.5**0.5)
            yield eta


def _times(rule: Quadrature, rational: RationalFunction, power: int, vector: RealArray) -> RealArray:
    """R^(±1)·vector."""
    for shifts in rational.shifts:
        top, bottom = shifts[::power]
        vector = vector + (top**2 - bottom**2) * rule.solve(bottom**2, vector)
    return rational.amplitude**power * vector
