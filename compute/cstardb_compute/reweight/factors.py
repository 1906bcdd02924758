"""Estimates of the three factors of a flavour that moves from (m, R) to (m′, R′). For each copy:

    W_eo   = |det D_oo(m′) / det D_oo(m)|^(2α)       exactly
    W_mass = det[R(Q̂_m²) / R′(Q̂_m′²)]
    W_rat  = det[(Q̂_m′²)^α · R′(Q̂_m′²)]

Each stochastic part is 1/det M = ⟨exp(−η†(M − 1)η)⟩. A power of a noisy estimate would be biased, so
every copy, step and pole has sources of its own.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.odd_sites import ln_det_ratio_on_odd_sites
from cstardb_compute.dirac.space import Space
from cstardb_compute.multigrid.choice import LARGEST_TWIST, Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.reweight.mass_step import TOLERANCE, MassStep
from cstardb_compute.schema.physics import RationalFunction, bare_mass
from cstardb_compute.schema.reweight import Estimates, FactorRequest
from cstardb_compute.solvers.quadrature import Quadrature
from cstardb_compute.solvers.recursion import coefficients_of_square


def estimate(solvers: Solvers, request: FactorRequest, noise: Noise) -> Estimates:
    dirac = solvers.dirac
    start, end = bare_mass(request.simulated.kappa), bare_mass(request.target.kappa)
    if request.kind == "eo":
        # One quark has |det D|^(1/2) on the doubled lattice, or |det D| without C*.
        return {
            "exact": [
                request.multiplicity / dirac.layout.copies * ln_det_ratio_on_odd_sites(dirac, start, end)
            ]
        }
    sampler = _Sampler(solvers, request, noise.child(request.flavour, request.kind))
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
    solvers: Solvers
    request: FactorRequest
    noise: Noise

    def mass_steps(
        self, start: float, end: float, rational: RationalFunction
    ) -> Iterator[tuple[str, list[float]]]:
        operators = (
            EvenOdd(self.solvers.dirac, mass)
            for mass in np.linspace(start, end, self.request.steps + 1).tolist()
        )
        small_shifts = sum(shift <= LARGEST_TWIST for shift in (*rational.nu, *rational.mu))
        solves = self.request.steps * self.request.copies * len(range(*self.request.sources)) * small_shifts
        digits = -solves * math.log10(TOLERANCE)
        for number, (before, after) in enumerate(pairwise(operators)):
            for copy, (pole, shifts) in product(range(self.request.copies), enumerate(rational.shifts)):
                part = f"copy {copy}, step {number}, pole {pole}"
                step = MassStep(self.solvers, before, after, shifts, digits)
                yield part, [-step.exponent(eta) for eta in self._sources(before.space, part)]

    def spectral(
        self, name: str, mass: float, function: Callable[[Quadrature], RealArray]
    ) -> Iterator[tuple[str, list[float]]]:
        """M is a function of Q̂², so one Krylov space for each source serves all its poles."""
        even_odd = EvenOdd(self.solvers.dirac, mass)
        for copy in range(self.request.copies):
            part = f"copy {copy}, {name}"
            rules = (self._quadrature(even_odd, eta) for eta in self._sources(even_odd.space, part))
            yield part, [-rule.squared_norm * (float(function(rule)[0]) - 1) for rule in rules]

    def _quadrature(self, even_odd: EvenOdd, eta: RealArray) -> Quadrature:
        """Single precision suffices: its rounding is relative to M − 1, which is small, and not to ‖η‖²."""
        squared_norm, start = even_odd.space.dot(eta, eta), eta
        if even_odd.dirac.gains_from_single:
            there, even_odd = even_odd.dirac.single.there, even_odd.single
            there.update(start := even_odd.space.zeros(), 0, 1, eta)
        limit = self.solvers.max_iterations
        return Quadrature(
            squared_norm, coefficients_of_square(even_odd.space, even_odd.q_hat_update, start, limit)
        )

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
