"""Finds the coarse space, from test vectors that are rich in the low modes of D.

The vectors start as noise, from which a polynomial removes the high modes. Each round then builds a coarse
space from them, and uses it for a step of inverse iteration with Q̂.
They live on the even sites, and the odd ones follow.
"""

from collections.abc import Iterator

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.layout import SPINOR_REALS
from cstardb_compute.multigrid.aggregates import Aggregates
from cstardb_compute.multigrid.cycle import CoarseSpace, Cycle
from cstardb_compute.multigrid.galerkin import project
from cstardb_compute.multigrid.smoother import Smoother
from cstardb_compute.multigrid.transfer import Transfer
from cstardb_compute.noise import Noise
from cstardb_compute.schema.footprint import VECTORS
from cstardb_compute.solvers.tally import TALLY

_FIRST_STEPS = 20
_ROUNDS = 2


@TALLY.setup()
def set_up(single: EvenOdd, noise: Noise) -> CoarseSpace:
    """`single` is in single precision, and should have the lightest mass that is wanted."""
    sample, aggregates = single.space.gaussian(noise), Aggregates(single.layout)
    vectors = list(_smooth_noise(single, sample))
    for _ in range(_ROUNDS):
        transfer = Transfer(aggregates, _on_all_sites(single, vectors))
        # The vectors lie in the coarse space. In that form they take no memory while the matrices are built.
        coarse = [transfer.restrict_all(x) for x in _on_all_sites(single, vectors, with_partners=False)]
        del vectors
        vectors = _improved(single, _coarse_space(single, transfer, sample), coarse)
        del transfer
    transfer = Transfer(aggregates, _on_all_sites(single, vectors))
    del vectors
    return _coarse_space(single, transfer, sample)


def _smooth_noise(single: EvenOdd, sample: RealArray) -> Iterator[RealArray]:
    """Under C*, each vector v gives a second one, Jv."""
    space, operator, residual = single.space, single.twisted(0.0), single.space.zeros()
    smoother = Smoother(space, operator, sample, _FIRST_STEPS)
    for turn in range(VECTORS // single.layout.copies):
        # Fresh noise would cost a tenth of the set-up. Moving the components round is as good.
        vector = space.copy(
            np.roll(sample.reshape(-1, SPINOR_REALS, single.layout.simd.width), turn, 1).ravel()
        )
        operator(residual, vector, factor=-1)
        smoother.add(vector, residual)
        space.normalise(vector)
        yield vector


def _coarse_space(single: EvenOdd, transfer: Transfer, sample: RealArray) -> CoarseSpace:
    matrices = project(single.dirac, transfer, single.mass)
    transfer.release_odd_sites()
    return CoarseSpace(transfer, matrices, sample)


def _improved(single: EvenOdd, coarse_space: CoarseSpace, coarse: list[RealArray]) -> list[RealArray]:
    space, cycle, vectors = single.space, Cycle(coarse_space, single), list[RealArray]()
    for coefficients in coarse:
        coarse_space.transfer.prolong(vector := space.zeros(), coefficients)
        space.gamma5(vector)
        cycle(vector, vector)
        # Or else all would turn into the lowest mode.
        space.project_out(vector, vectors)
        space.normalise(vector)
        vectors.append(vector)
    return vectors


def _on_all_sites(
    single: EvenOdd, vectors: list[RealArray], with_partners: bool = True
) -> Iterator[RealArray]:
    """Each v, and under C* also Jv, in one field that is used again."""
    field = single.dirac.space.zeros()
    even, odd = single.layout.halves(field)
    for vector in vectors:
        for factors in ((1 + 0j, 0j), (0j, 1 + 0j))[: single.layout.copies if with_partners else 1]:
            even[:] = 0
            single.space.pair_update(even, *factors, vector)
            single.follow_on_odd_sites(odd, even)
            yield field
