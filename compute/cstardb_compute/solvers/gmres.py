"""One cycle of flexible GMRES, for any operator A on flat arrays of single precision.

Its coefficients are real. The spectrum of D is symmetric about the real axis, so complex ones would gain little.

For many solves with one operator, it can keep the directions u that A shrank most, with orthonormal
images A·u. Later solves take these as solved, and search beside them (de Sturler's GCRO).
"""

import math
from typing import NamedTuple

import numpy as np

from cstardb_compute.arrays import RealArray, aligned_zeros
from cstardb_compute.dirac.space import Operator
from cstardb_compute.errors import TooSlowError
from cstardb_compute.parallel.team import Team

# A solve must take this many iterations for each direction that is kept of it.
_ITERATIONS_PER_KEPT = 8


class Run(NamedTuple):
    iterations: int
    hessenberg: RealArray
    """The operator in the basis of the Krylov space, with one row more than columns."""


class Gmres:
    def __init__(
        self, team: Team, size: int, length: int, preconditioner: Operator | None = None, memory: int = 0
    ) -> None:
        """The preconditioner approximates A⁻¹, and need not be linear. `memory` directions are kept at most."""
        self._team, self._length, self._preconditioner = team, length, preconditioner
        self._basis = aligned_zeros((memory + length + 1, size), np.float32)
        """The images of the kept directions, and then the Krylov space."""
        self._preconditioned = aligned_zeros((length if preconditioner else 0, size), np.float32)
        self._memory, self._kept = aligned_zeros((memory, size), np.float32), 0

    def solve(self, out: RealArray, operator: Operator, source: RealArray, tolerance: float) -> Run:
        """Stops at the tolerance, or after `length` iterations. `out` may be `source`."""
        kept, krylov = self._kept, self._basis[self._kept :]
        directions = self._preconditioned if self._preconditioner else krylov
        krylov[0] = source
        start, matrix = self._orthonormalise(kept), np.zeros((kept + self._length + 1, self._length))
        # The residual is orthogonal to the columns of the matrix, which fixes its direction and its size.
        residual, k = np.eye(1, self._length + 1)[0], 0
        while k < self._length and start[-1] > tolerance * math.hypot(*start) * np.linalg.norm(residual):
            if self._preconditioner:
                self._preconditioner(directions[k], krylov[k])
            operator(krylov[k + 1], directions[k])
            matrix[: kept + k + 2, k] = column = self._orthonormalise(kept + k + 1)
            k += 1
            residual[k] = -(residual[:k] @ column[kept:-1]) / max(column[-1], 1e-30)
        along_kept, hessenberg = matrix[:kept, :k], matrix[kept : kept + k + 1, :k]
        steps = np.linalg.lstsq(hessenberg, start[-1] * np.eye(1, k + 1)[0], rcond=None)[0]
        out[:] = _combined(steps, directions)
        if kept:
            out += _combined(start[:-1] - along_kept @ steps, self._memory)
        if new := min(k // _ITERATIONS_PER_KEPT, len(self._memory) - kept):
            left, singular, right = np.linalg.svd(hessenberg, full_matrices=False)
            steps = right[-new:] / singular[-new:, None]
            self._memory[kept : kept + new] = _combined(steps, directions) - _combined(
                steps @ along_kept.T, self._memory
            )
            krylov[:new] = _combined(left.T[-new:], krylov)
            self._kept += new
        return Run(k, hessenberg)

    def _orthonormalise(self, row: int) -> RealArray:
        """One row of the basis against those before it. Gives its overlaps, and then the norm of the rest."""
        vector, earlier, overlaps = self._basis[row], self._basis[:row], np.zeros(row + 1)
        if row:
            overlaps[:row] = self._team.array_sum(earlier @ vector)
            vector -= _combined(overlaps[:row], earlier)
        overlaps[row] = norm = math.sqrt(self._team.sum(float(vector @ vector)))
        if not math.isfinite(norm):
            raise TooSlowError("GMRES met a number that is not finite")
        vector *= 1 / norm if norm else 0.0
        return overlaps


def _combined(coefficients: RealArray, rows: RealArray) -> RealArray:
    return coefficients.astype(np.float32) @ rows[: coefficients.shape[-1]]
