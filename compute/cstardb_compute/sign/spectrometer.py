"""Measures the low spectrum of Q on one gauge field, at any mass."""

import math
from contextlib import suppress
from functools import cached_property, partial
from itertools import count

from cstardb_compute.dirac.operator import Dirac, negated, squared
from cstardb_compute.dirac.space import Operator
from cstardb_compute.errors import TooSlowError
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.schema.sign import Mode, Point
from cstardb_compute.sign.inverse_spectrum import InverseSpectrum
from cstardb_compute.solvers.lanczos import Enclosure, lowest_eigenvalue, lowest_of_square
from cstardb_compute.solvers.mixed import Rough
from cstardb_compute.solvers.subspace import Eigenpairs, LowModeSolver, deflated

LAMBDA_MIN_ACCURACY = 1e-3

# Tighter bounds allow longer steps but cost iterations. This is near the optimum.
_SCAN_ACCURACY = 0.05
_MODE_ACCURACY = 0.05
_SAFE_MASS_ACCURACY = 0.005
# At the edge of a dense spectrum, Lanczos needs about 15·‖Q‖/λ iterations for the scan's accuracy.
# Far fewer mean that λ lies well below the other eigenvalues.
_ISOLATED = 1.0


class Spectrometer:
    """It uses polynomials in Q² where the eigenvalues are large enough, and Q⁻¹ by multigrid below that."""

    def __init__(self, solvers: Solvers, noise: Noise) -> None:
        self.solvers, self.dirac, self.space = solvers, solvers.dirac, solvers.dirac.space
        self.max_iterations = solvers.max_iterations
        self._inverse = InverseSpectrum(solvers)
        self._noise, self._draws = noise, count()
        self._solver: LowModeSolver | None = None

    def fresh_noise(self) -> Noise:
        """Keyed by its turn. The mass of a point would not do: its rounding depends on the split."""
        return self._noise.child("draw", next(self._draws))

    def safe_mass(self) -> float:
        """Above this, (D + D†)/2 is positive, so D is invertible. It moves one for one with the mass."""
        dirac, noise = self._rough(), self._noise.child("hermitian part")
        return -self._lowest(dirac, dirac.hermitian_part(0.0), noise, absolute=_SAFE_MASS_ACCURACY).lower

    def bounded(self, mass: float) -> tuple[Point, bool]:
        """A point of step A, and whether its lowest eigenvalues lie far below the rest."""
        return self._bounded(mass, None, self.fresh_noise())

    def at_quark_mass(self, mass: float) -> tuple[Point, bool]:
        """Like `bounded`, with `lambda_min` good to LAMBDA_MIN_ACCURACY."""
        return self._bounded(mass, LAMBDA_MIN_ACCURACY, self._noise.child("bound", mass))

    def resolved(self, mass: float, accuracy: float = _MODE_ACCURACY) -> Point:
        """A point of step B: the lowest modes, and a bound on all the others."""
        wanted = 1
        while True:
            pairs = self.eigenpairs(mass, wanted, accuracy)
            # By Weyl's inequality, the residual couples the modes and the rest by no more than its norm.
            bound = max(0.0, self._bound_beside(mass, pairs) - pairs.residual)
            smallest = min(map(abs, pairs.values))
            if bound > smallest + pairs.residual:
                self._inverse.note(mass, bound)
                return Point(mass, bound, smallest, self.modes(pairs), pairs.residual)
            wanted = len(pairs.values) + 1

    def eigenpairs(self, mass: float, wanted: int, accuracy: float = _MODE_ACCURACY) -> Eigenpairs:
        if self._solver is None:
            self._solver = LowModeSolver(self.space, self.fresh_noise(), self.max_iterations)
        norm_bound = self._norm_at_zero_mass + abs(mass)
        solve = partial(self._solver.solve, self.dirac.q(mass), norm_bound, wanted, accuracy)
        if self._inverse.expects_low_modes(mass) and (
            pairs := self._inverse.attempt(mass, lambda x: solve(inverse=x))
        ):
            return pairs
        rough = None
        if self.dirac.gains_from_single:
            single, there, back = self.dirac.single
            rough = Rough(single.space, _q_squared(single, mass), there.update, back.update)
        return solve(rough)

    def modes(self, pairs: Eigenpairs) -> tuple[Mode, ...]:
        return tuple(
            Mode(x, self.space.chirality(v)) for x, v in zip(pairs.values, pairs.vectors, strict=True)
        )

    def release_eigenvectors(self) -> None:
        self._solver = None

    @cached_property
    def _norm_at_zero_mass(self) -> float:
        dirac = self._rough()
        operator = negated(dirac.space, _q_squared(dirac, 0.0))
        return _root(-self._lowest(dirac, operator, self._noise.child("norm"), relative=0.02).lower)

    def _rough(self) -> Dirac:
        """For bounds that are much wider than the rounding of single precision. They allow for it."""
        return self.dirac.single.dirac if self.dirac.gains_from_single else self.dirac

    def _bounded(self, mass: float, accuracy: float | None, noise: Noise) -> tuple[Point, bool]:
        """All attempts start from one vector, so they risk the same miss."""
        if not (self._inverse.expects_low_modes(mass) or (accuracy and self.solvers.is_forced)):
            with suppress(TooSlowError):
                return self._by_polynomials(mass, accuracy, noise, self.solvers.low_eigenvalue)
        if found := self._inverse.modulus(mass, noise, accuracy):
            self._inverse.note(mass, found.estimate)
            return Point(mass, found.bound, found.estimate), found.is_isolated
        return self._by_polynomials(mass, accuracy, noise)

    def _by_polynomials(
        self, mass: float, accuracy: float | None, noise: Noise, floor: float = 0.0
    ) -> tuple[Point, bool]:
        limits = (self.max_iterations, 1 - (1 - (accuracy or _SCAN_ACCURACY)) ** 2, floor)
        attempts = (
            lowest_of_square(x.space, x.q_update(mass), noise, *limits) for x in (self._rough(), self.dirac)
        )
        found = next(filter(None, attempts))
        point = Point(mass, _root(found.lower), _root(found.upper))
        # Lanczos may meet the accuracy exactly, and the last digit must not make a miss of that.
        if accuracy and point.bound <= (1 - accuracy - 1e-12) * point.lambda_min:
            # Rounding in Q² hides so small an eigenvalue, but the modes of Q itself resolve it.
            return self.resolved(mass, accuracy), True
        return point, point.lambda_min * found.iterations < _ISOLATED * math.sqrt(found.scale)

    def _bound_beside(self, mass: float, pairs: Eigenpairs) -> float:
        """On |Q| within the complement of the vectors."""
        noise = self.fresh_noise()
        is_low = pairs.beyond < self.solvers.low_eigenvalue
        if is_low and (found := self._inverse.modulus(mass, noise, without=pairs.vectors)):
            return found.bound
        rest = deflated(self.space, _q_squared(self.dirac, mass), pairs.vectors, lift=(2 * pairs.beyond) ** 2)
        return _root(
            self._lowest(self.dirac, rest, noise, relative=2 * _SCAN_ACCURACY).lower - pairs.residual**2
        )

    def _lowest(
        self, dirac: Dirac, operator: Operator, noise: Noise, relative: float = 0, absolute: float = 0
    ) -> Enclosure:
        return lowest_eigenvalue(dirac.space, operator, noise, self.max_iterations, relative, absolute)


def _q_squared(dirac: Dirac, mass: float) -> Operator:
    return squared(dirac.space, dirac.q(mass))


def _root(square: float) -> float:
    return math.sqrt(max(square, 0.0))
