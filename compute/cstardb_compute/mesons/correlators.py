"""Connected zero-momentum correlators from stochastic wall sources, in the normalisation of openQ*D's ms6.

    χ_f = K_f·D_f⁻¹·K_f*·η,        c_Γ[i,j](t) = ⟨Σ_y Re χ_i(y)†·Γ·χ_j(y)⟩ / (sites of a doubled time slice)

η has a random phase in every component of one doubled time slice, and serves all flavours.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray, as_reals
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.layout import Layout
from cstardb_compute.dirac.space import Inverse
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.mesons.dressing import dressing_factor, string_phases
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.footprint import SolverChoice
from cstardb_compute.schema.mesons import CHANNELS, Correlators, MesonRequest
from cstardb_compute.schema.physics import Quarks, bare_mass, by_operator

# The residual is relative to the source, while a heavy quark's propagator falls by many orders towards T/2.
TOLERANCE = 1e-13


_Pair = tuple[str, str]


class _Source(NamedTuple):
    time: int | None
    number: int
    is_mixed: bool


class Mesons:
    def __init__(self, field: GaugeField, request: MesonRequest, choice: SolverChoice, noise: Noise) -> None:
        """`noise` is for the solvers."""
        self._lattice, self._part, self._request = field.lattice, field.part, request
        self._quarks: dict[str, tuple[Layout, Inverse, ComplexArray]] = {}
        phases, sources = string_phases(field, request.dressing), len(_by_source(request))
        for quarks in by_operator(Quarks(quark.dirac, (quark.kappa,)) for quark in request.quarks):
            solvers = Solvers(field, quarks, choice, noise, request.max_iterations)
            factor = dressing_factor(phases, quarks.dirac.qhat)
            for quark in request.quarks:
                if quark.dirac == quarks.dirac:
                    even_odd = EvenOdd(solvers.dirac, bare_mass(quark.kappa))
                    inverse = solvers.inverse(even_odd, digits=-sources * math.log10(TOLERANCE))
                    self._quarks[quark.name] = even_odd.layout, even_odd.on_all_sites(inverse), factor

    def measure(self, noise: Noise) -> tuple[Correlators, ...]:
        pairs = self._request.pairs
        total = np.zeros((len(pairs), len(CHANNELS), self._lattice.size[0]))
        counts = np.zeros((len(pairs), len(CHANNELS), 1))
        for source, correlators in _by_source(self._request).items():
            own_pairs = list(dict.fromkeys(pair for pair, _ in correlators))
            time, eta = self._wall(source, noise)
            values = np.roll(self.contract(eta, own_pairs), -time, axis=-1)
            for pair, channel in correlators:
                total[pairs.index(pair), channel] += values[own_pairs.index(pair), channel]
                counts[pairs.index(pair), channel] += 1
        return tuple(Correlators(*map(tuple, pair)) for pair in (total / np.maximum(counts, 1)).tolist())

    def _wall(self, source: _Source, noise: Noise) -> tuple[int, ComplexArray]:
        """Walls at different times are independent, since their sites differ."""
        time, number, is_mixed = source
        if is_mixed:
            # A random time may fall on a fixed one, where the same number would give the same wall.
            noise = noise.child("mixed", "random" if time is None else time)
        if time is None:
            time = int(noise.child("time", number).uniform(range(1), 1)[0, 0] * self._lattice.size[0])
        if time not in self._lattice.quark_times:
            raise ComputeError(f"a source cannot lie at time {time}, where quarks vanish")
        return time, wall_source(self._part, time, noise.child(number))

    def contract(self, eta: ComplexArray, pairs: Sequence[_Pair] = ()) -> RealArray:
        """[pair][P, A0][sink time] for one source on the doubled part. By default for all pairs of the request."""
        chi, pairs = {}, pairs or self._request.pairs
        for name in dict.fromkeys(name for pair in pairs for name in pair):
            layout, inverse, factor = self._quarks[name]
            solution = layout.unpack(inverse(layout.pack(factor.conj() * eta), TOLERANCE))
            chi[name] = (factor * solution).reshape(len(eta), -1, 4, 3)
        sums = [_by_time(chi[i], chi[j]) for i, j in pairs]
        slice_volume = self._lattice.copies * self._lattice.volume // self._lattice.size[0]
        return self._part.over_all_times(np.array(sums, np.float64) / slice_volume)


def _by_source(request: MesonRequest) -> dict[_Source, list[tuple[_Pair, int]]]:
    """The pairs and channels that each source serves, so that no quark is solved for twice."""
    served = defaultdict(list)
    for wanted in request.wanted:
        for batch in wanted.batches:
            for number in range(*batch.numbers):
                source = _Source(batch.time, number, wanted.is_mixed)
                served[source].append((wanted.pair, CHANNELS.index(wanted.channel)))
    return served


def _by_time(left: ComplexArray, right: ComplexArray) -> RealArray:
    """Re left†·right and Re left†·γ0·right, for fields [time][site][spin][colour]. γ0 swaps the chiralities."""
    a, b = (as_reals(x).reshape(len(x), -1, 2, 12) for x in (left, right))
    return np.array([np.einsum("txhi,txhi->t", a, b), -np.einsum("txhi,txhi->t", a, b[:, :, ::-1])])


def wall_source(part: Part, time: int, noise: Noise) -> ComplexArray:
    (time_extent, first, *rest), copies = part.size, part.lattice.copies
    eta = np.zeros((time_extent, copies * first, *rest, 4, 3), np.complex128)
    if time in part.times:
        own_time = part.times.index(time)
        angles = noise.uniform(part.global_sites().reshape(time_extent, -1)[own_time], 12 * copies)
        eta[own_time] = (
            np.exp(2j * np.pi * angles).reshape(-1, copies, 12).swapaxes(0, 1).reshape(eta.shape[1:])
        )
    return eta
