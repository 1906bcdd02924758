"""Connected zero-momentum correlators from stochastic wall sources, in the normalisation of openQ*D's ms6.

    χ_f = K_f·D_f⁻¹·K_f*·η,        c_Γ[i,j](t) = ⟨Σ_y Re χ_i(y)†·Γ·χ_j(y)⟩ / (sites of a doubled time slice)

η has a random phase in every component of one doubled time slice, and serves all flavours.
"""

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.dirac.spin import GAMMA
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.mesons.dressing import dressing_factor, string_phases
from cstardb_compute.noise import Noise
from cstardb_compute.schema.mesons import Correlators, MesonRequest
from cstardb_compute.schema.physics import Lattice, bare_mass

# The residual is relative to the source, while a heavy quark's propagator falls by many orders towards T/2.
TOLERANCE = 1e-13


class Mesons:
    def __init__(self, field: GaugeField, request: MesonRequest) -> None:
        self._lattice, self._request = field.lattice, request
        operators = {dirac: Dirac(field, dirac) for dirac in {quark.dirac for quark in request.quarks}}
        phases = string_phases(field, request.dressing)
        self._quarks = {
            quark.name: (
                EvenOdd(operators[quark.dirac], bare_mass(quark.kappa)),
                dressing_factor(phases, quark.dirac.qhat),
            )
            for quark in request.quarks
        }

    def measure(self, noise: Noise) -> tuple[Correlators, ...]:
        total = np.zeros((len(self._request.pairs), 2, self._lattice.size[0]))
        for number in range(self._request.sources):
            time = self._request.source_time
            if time is None:
                time = int(noise.child("time", number).uniform(range(1), 1)[0, 0] * self._lattice.size[0])
            total += np.roll(
                self.contract(wall_source(self._lattice, time, noise.child(number))), -time, axis=-1
            )
        return tuple(Correlators(*map(tuple, pair)) for pair in (total / self._request.sources).tolist())

    def contract(self, eta: ComplexArray) -> RealArray:
        """[pair][P, A0][sink time] for one source on the doubled lattice."""
        chi = {}
        for name, (solver, factor) in self._quarks.items():
            source = solver.layout.pack(factor.conj() * eta)
            solution = solver.layout.unpack(solver.solve(source, TOLERANCE, self._request.max_iterations))
            chi[name] = (factor * solution).reshape(len(eta), -1, 4, 3)
        sums = [
            [
                [np.vdot(left, gamma @ right).real for left, right in zip(chi[i], chi[j], strict=True)]
                for gamma in (np.eye(4), GAMMA[0])
            ]
            for i, j in self._request.pairs
        ]
        return np.array(sums, np.float64) / (self._lattice.copies * self._lattice.volume / len(eta))


def wall_source(lattice: Lattice, time: int, noise: Noise) -> ComplexArray:
    time_extent, first, *rest = lattice.size
    per_slice = lattice.volume // time_extent
    angles = noise.uniform(range(time * per_slice, (time + 1) * per_slice), 12 * lattice.copies)
    eta = np.zeros((time_extent, lattice.copies * first, *rest, 4, 3), np.complex128)
    eta[time] = (
        np.exp(2j * np.pi * angles)
        .reshape(per_slice, lattice.copies, 12)
        .swapaxes(0, 1)
        .reshape(eta.shape[1:])
    )
    return eta
