"""The eigenpairs of a hermitian operator Q that lie nearest to zero.

Subspace iteration with Chebyshev filters in Q², or with Q⁻¹. It finds degenerate eigenvalues as often as they
occur, and the vectors of one call start the next, for a nearby operator. Under C* a pair (v, Jv) is stored and
counted once. The only dense matrices are those of the subspace.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.dirac.operator import squared
from cstardb_compute.dirac.space import Inverse, Operator, Space
from cstardb_compute.errors import ConvergenceError
from cstardb_compute.noise import Noise
from cstardb_compute.solvers.chebyshev import apply_filter, degree_for
from cstardb_compute.solvers.mixed import Rough
from cstardb_compute.solvers.tally import TALLY

MAX_VECTORS = 40

_GUARD_VECTORS = 2
_GAIN = 100.0
_BLOCKS_PER_CHUNK = 1024
# Residuals are found from Q², so they cannot be resolved below this fraction of the next eigenvalue.
_BEST_ACCURACY = 1e-6
# Single precision leaves residuals well below this fraction of ‖Q‖. Should it stall, double precision takes over.
_BEST_IN_SINGLE = 2e-5
_FILTERS_IN_SINGLE = 12
# Towards the limit of iterations, a solve counts as a filter of this degree.
_STEPS_FOR_INVERSE = 50


@dataclass(frozen=True)
class Eigenpairs:
    values: list[float]
    """Ascending. Q has eigenvalues within `residual` of these, one for each."""
    vectors: list[RealArray]
    """Valid until the solver is called again."""
    residual: float
    beyond: float
    """An estimate, from above, of the modulus of the next eigenvalue."""


class LowModeSolver:
    def __init__(self, space: Space, noise: Noise, max_iterations: int) -> None:
        self._space, self._max_iterations = space, max_iterations
        self._noise = (noise.child(number) for number in count())
        self._basis: list[RealArray] = []

    @TALLY.timed()
    def solve(
        self,
        q: Operator,
        norm_bound: float,
        wanted: int,
        accuracy: float,
        rough: Rough | None = None,
        inverse: Inverse | None = None,
    ) -> Eigenpairs:
        """At least `wanted` eigenpairs, each to `accuracy` times the smallest modulus if rounding allows.

        `rough` is Q² in single precision, for the filters. `inverse` is Q⁻¹, which then takes their place.
        Eigenpairs and residuals are found with `q` alone.
        """
        q_squared = squared(self._space, q)
        # A fresh vector lets a mode enter that the old subspace knows nothing of.
        del self._basis[-1:]
        size, iterations = max(wanted + _GUARD_VECTORS, len(self._basis) + 1), 0
        damped, is_polished, most = (0.0, norm_bound**2), False, MAX_VECTORS
        while size <= MAX_VECTORS:
            self._basis += [self._space.gaussian(next(self._noise)) for _ in range(size - len(self._basis))]
            self._orthonormalise()
            squares = self._diagonalise(self._matrix(q_squared, size))
            if (pairs := self._converged(q, squares[: most + 1], wanted, accuracy)) is not None:
                if is_polished or pairs.residual <= accuracy * min(map(abs, pairs.values)):
                    return pairs
                # Rounding hides further progress from the test, but one more filter still makes it.
                is_polished, most = True, len(pairs.values)
            if not inverse and squares[-1] < damped[0] / _GAIN:
                # All vectors have fallen into one cluster, so none marks the start of the rest.
                size += _GUARD_VECTORS
                continue
            damped = (min(squares[-1], 0.5 * norm_bound**2), norm_bound**2)
            degree = _STEPS_FOR_INVERSE if inverse else degree_for(_GAIN, 0.0, damped)
            iterations += degree
            if iterations > self._max_iterations:
                raise ConvergenceError(
                    f"the eigensolver did not converge in {self._max_iterations} iterations"
                )
            is_loose = accuracy * math.sqrt(abs(squares[0])) > _BEST_IN_SINGLE * norm_bound
            for vector in self._basis:
                if inverse:
                    # The residual of the solve becomes that of the eigenvector, in units of its eigenvalue.
                    spread = math.sqrt(abs(squares[0] / squares[wanted - 1]))
                    vector[:] = inverse(vector, min(max(accuracy * spread / 10, 1e-8), 1e-3))
                elif rough and is_loose and iterations <= _FILTERS_IN_SINGLE * degree:
                    _filter_in_single(rough, vector, degree, damped)
                else:
                    apply_filter(self._space, q_squared, vector, degree, damped)
            # Once the vectors have settled, the rate is set by the gap to the last one. Widen a narrow gap.
            if iterations > 3 * degree and squares[wanted - 1] > 0.6 * squares[-1]:
                size += _GUARD_VECTORS
        raise ConvergenceError(
            f"the eigensolver did not converge: over {MAX_VECTORS} eigenvalues lie together"
        )

    def _converged(self, q: Operator, squares: RealArray, wanted: int, accuracy: float) -> Eigenpairs | None:
        """The largest leading part of the basis that Q maps into itself well enough."""
        copies = 2 if self._space.paired else 1
        matrix = self._matrix(q, len(squares) - 1)
        for number in range(len(squares) - 1, wanted - 1, -1):
            block = matrix[: copies * number, : copies * number]
            # The residuals R = Q·V − V·block have R†R = V†Q²V − block².
            gram = np.diag(np.repeat(squares[:number], copies)) - block @ block
            beyond = math.sqrt(squares[number])
            goal = max(accuracy * np.abs(np.linalg.eigvalsh(block)).min(), _BEST_ACCURACY * beyond)
            if np.trace(gram).real / copies <= goal**2:
                values = self._diagonalise(block)
                return Eigenpairs(values.tolist(), self._basis[:number], self._residual(q, values), beyond)
        return None

    def _residual(self, q: Operator, values: RealArray) -> float:
        """A bound on ‖Q·V − V·Λ‖, computed afresh from the vectors."""
        image, total = self._space.zeros(), 0.0
        for value, vector in zip(values, self._basis, strict=False):
            q(image, vector)
            total += self._space.update_and_square(image, 1, (-value, vector))
        return math.sqrt(total)

    def _orthonormalise(self) -> None:
        for position, vector in enumerate(self._basis):
            self._space.project_out(vector, 2 * self._basis[:position])
            self._space.normalise(vector)

    def _matrix(self, operator: Operator, number: int) -> ComplexArray:
        """The operator between the first vectors, in the order v0, Jv0, v1, Jv1, … under C*."""
        matrix = np.zeros((2 * number, 2 * number), np.complex128)
        image = self._space.zeros()
        for j in range(number):
            operator(image, self._basis[j])
            matrix[:, 2 * j] = [x for v in self._basis[:number] for x in self._space.pair_dot(v, image)]
            matrix[:, 2 * j + 1] = _partner(matrix[:, 2 * j])
        matrix = (matrix + matrix.conj().T) / 2
        return matrix if self._space.paired else matrix[::2, ::2]

    def _diagonalise(self, matrix: ComplexArray) -> RealArray:
        """Rotate the first vectors into the eigenvectors of their matrix, and give the eigenvalues."""
        # Eigenvectors are not unique, and all ranks must choose the same.
        values, columns = self._space.team.from_all(np.linalg.eigh(matrix))[0]
        if self._space.paired:
            values, columns = values[::2], _one_of_each_pair(columns)
        else:
            columns = np.stack([columns, np.zeros_like(columns)], axis=1).reshape(-1, len(values))
        # Chunk by chunk, so that the rotation needs no second copy of the basis.
        length = _BLOCKS_PER_CHUNK * self._space.block_size
        for start in range(0, self._space.size, length):
            parts = [vector[start : start + length] for vector in self._basis[: len(values)]]
            originals = [part.copy() for part in parts]
            for part, column in zip(parts, columns.T, strict=True):
                part[:] = 0
                for original, (direct, partner) in zip(originals, column.reshape(-1, 2), strict=True):
                    self._space.pair_update(part, direct, partner, original)
        return values


def _filter_in_single(rough: Rough, vector: RealArray, degree: int, damped: tuple[float, float]) -> None:
    rounded = rough.space.zeros()
    rough.to_single(rounded, 0, 1, vector)
    apply_filter(rough.space, rough.operator, rounded, degree, damped)
    rough.to_double(vector, 0, 1, rounded)


def deflated(space: Space, operator: Operator, vectors: list[RealArray], lift: float) -> Operator:
    """operator + lift·(the projector on the orthonormal vectors and their partners)."""

    def apply(out: RealArray, x: RealArray) -> None:
        operator(out, x)
        for vector in vectors:
            direct, partner = space.pair_dot(vector, x)
            space.pair_update(out, lift * direct, lift * partner, vector)

    return apply


def _partner(coefficients: ComplexArray) -> ComplexArray:
    """The coefficients of Jw, given those of w = Σ a·v + b·Jv."""
    return np.stack([-coefficients[1::2], coefficients[0::2]], axis=1).reshape(-1).conj()


def _one_of_each_pair(columns: ComplexArray) -> ComplexArray:
    """Every second column would not do: within a degenerate eigenvalue, partners need not be adjacent."""
    taken = np.zeros((len(columns), 0), np.complex128)
    for column in columns.T:
        rest = column - taken @ (taken.conj().T @ column)
        if (weight := np.vdot(rest, rest).real) > 1 / len(columns):
            rest /= math.sqrt(weight)
            taken = np.column_stack([taken, rest, _partner(rest)])
    return taken[:, ::2]
