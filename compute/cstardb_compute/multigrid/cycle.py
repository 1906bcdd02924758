"""The two-level preconditioner for A = D̂ + i·twist·γ5, in single precision.

D̂⁻¹ is the part of D⁻¹ between the even sites. So the coarse equation is that of D, with a source on
the even sites alone, and only those take its solution.
"""

from typing import NamedTuple

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.multigrid.coarse import CoarseSolver
from cstardb_compute.multigrid.galerkin import CoarseMatrices
from cstardb_compute.multigrid.smoother import Smoother
from cstardb_compute.multigrid.transfer import Transfer

_SMOOTHING_STEPS = 8
_COARSE_TOLERANCE = 0.05
# The twist is on the even sites, which hold half of a smooth field.
_COARSE_TWIST = 0.5


class CoarseSpace(NamedTuple):
    """What a set-up gives. It serves every mass and twist."""

    transfer: Transfer
    matrices: CoarseMatrices
    sample: RealArray
    """A random field on the even sites."""


class Cycle:
    def __init__(self, coarse_space: CoarseSpace, single: EvenOdd, twist: float = 0.0) -> None:
        self._transfer, matrices, sample = coarse_space
        self.operator, self._residual = single.twisted(twist), single.space.zeros()
        self.coarse = CoarseSolver(self._transfer.aggregates, matrices, single.mass, _COARSE_TWIST * twist)
        self._smoother = Smoother(single.space, self.operator, sample, _SMOOTHING_STEPS)

    def __call__(self, out: RealArray, source: RealArray) -> None:
        """out ≈ A⁻¹·source: the coarse solution, and then the smoother on what it leaves. `out` may be `source`."""
        self._residual[:], out[:] = source, 0
        self._transfer.prolong(
            out, self.coarse.solve(self._transfer.restrict(self._residual), _COARSE_TOLERANCE)
        )
        self.operator(self._residual, out, keep=1, factor=-1)
        self._smoother.add(out, self._residual)
