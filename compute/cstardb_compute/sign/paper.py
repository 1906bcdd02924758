"""The recipe of Bushnaq et al. (LATTICE2021), for one quark.

Step A: m ← m + 1.9·λ̄(m) up to m = 0, with λ̄ to 1% from the power method on Q⁻². Where λ̄ falls,
step B follows the lowest eigenvectors by their overlaps until it rises again.
"""

from collections.abc import Iterator
from dataclasses import replace as replace_fields
from itertools import count

import numpy as np
from msgspec.structs import replace

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import squared
from cstardb_compute.dirac.space import times_gamma5
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.sign import Point, Scan, Sign
from cstardb_compute.sign.branch import SHORTEST_STEP, crossings_between
from cstardb_compute.sign.outcome import MAX_POINTS, sign_from_crossings
from cstardb_compute.sign.spectrometer import Spectrometer
from cstardb_compute.solvers.power import largest_eigenvalue
from cstardb_compute.solvers.subspace import Eigenpairs

STEP_FACTOR = 1.9
MAX_MASS = 0.0
ACCURACY = 0.01

_SOLVER_TOLERANCE = 1e-3
# Of all solves in a typical scan.
_DIGITS = 300
# Below this λ̄, rounding keeps the solver of step A from converging.
_NEARLY_SINGULAR = 1e-4
_FOLLOWED_MODES = 3
_LEAST_OVERLAP = 0.75


def scan(spectrometer: Spectrometer, kappa: float) -> tuple[Scan, Sign]:
    own, _ = spectrometer.at_quark_mass(bare_mass(kappa))
    scanner = _Scanner(spectrometer, own)
    finished = own.clearance > 0 and scanner.run()
    result = Scan("paper", MAX_MASS, tuple(scanner.points), tuple(sorted(scanner.crossings)))
    return result, sign_from_crossings(kappa, own, scanner.crossings if finished else None)


class _Scanner:
    def __init__(self, spectrometer: Spectrometer, own: Point) -> None:
        self.spectrometer, self.space = spectrometer, spectrometer.space
        self.crossings: list[float] = []
        self._vector = self.space.zeros()
        self._branches: Iterator[int] = count()
        self.points = [self._labelled(own, {})]

    def run(self) -> bool:
        """False if the scan had to give up."""
        while (last := self.points[-1]).mass < MAX_MASS:
            if len(self.points) >= MAX_POINTS:
                return False
            mass = last.mass + STEP_FACTOR * last.lambda_min
            point = self._step_a(mass) if last.lambda_min > _NEARLY_SINGULAR else None
            if point and point.lambda_min >= last.lambda_min:
                self.points.append(point)
            elif not self._step_b(until=mass):
                return False
        return True

    def _step_a(self, mass: float) -> Point:
        even_odd = EvenOdd(self.spectrometer.dirac, mass)
        inverse = times_gamma5(
            self.space, even_odd.on_all_sites(self.spectrometer.solvers.inverse(even_odd, _DIGITS))
        )

        def q_inverse(out: RealArray, x: RealArray) -> None:
            out[:] = inverse(x, _SOLVER_TOLERANCE)

        # The last eigenvector starts the iteration, with smoothed noise in case another mode is now lower.
        smoothed = self.space.zeros()
        q_inverse(smoothed, self.space.gaussian(self.spectrometer.fresh_noise()))
        self.space.update(self._vector, 1, (1 / self.space.norm(smoothed), smoothed))
        operator = squared(self.space, q_inverse)
        top = largest_eigenvalue(
            self.space, operator, self._vector, 2 * ACCURACY, self.spectrometer.max_iterations
        )
        return Point(mass, (1 - ACCURACY) * top**-0.5, top**-0.5)

    def _step_b(self, until: float) -> bool:
        wanted, start = _FOLLOWED_MODES, self.points[-1]
        left, before = self._follow(start.mass, wanted)
        left = self._labelled(left, _branches_found_again(start, left))
        self.points[-1] = left = replace(left, lambda_min=start.lambda_min)
        first_bound = step = left.bound
        while left.mass < until or not (_is_rising(left) or left.mass >= MAX_MASS):
            if len(self.points) >= MAX_POINTS or step < SHORTEST_STEP / 100:
                return False
            right, after = self._follow(left.mass + step, wanted)
            if (matched := self._match(left, before, right, after)) is None:
                step /= 2
                continue
            left, before, step = matched, after, min(2 * step, matched.bound)
            self.points.append(left)
            if left.bound < first_bound / 4:
                # All the followed modes are sinking together, and the steps would shrink with them.
                wanted, first_bound = len(left.modes) + 2, left.bound
        self._vector = before.vectors[int(np.argmin(np.abs(before.values)))]
        self.spectrometer.release_eigenvectors()
        return True

    def _follow(self, mass: float, wanted: int) -> tuple[Point, Eigenpairs]:
        pairs = self.spectrometer.eigenpairs(mass, wanted)
        moduli = np.abs(pairs.values)
        bound = float(moduli.max()) - pairs.residual
        point = Point(mass, bound, float(moduli.min()), self.spectrometer.modes(pairs), pairs.residual)
        return point, replace_fields(pairs, vectors=[self.space.copy(vector) for vector in pairs.vectors])

    def _match(self, left: Point, before: Eigenpairs, right: Point, after: Eigenpairs) -> Point | None:
        """`right` with its branches labelled and its crossings counted, or None if the step was too long."""
        from scipy.optimize import linear_sum_assignment  # Slow to load, and no other job needs it.

        width = right.mass - left.mass
        overlaps = np.array(
            [
                [sum(abs(z) ** 2 for z in self.space.pair_dot(v, w)) for w in after.vectors]
                for v in before.vectors
            ]
        )
        # The vectors of a degenerate eigenvalue are arbitrary, so their overlaps count together.
        degenerate = np.abs(np.subtract.outer(after.values, after.values)) <= 2 * after.residual
        pooled = overlaps @ degenerate
        pairs = {
            j: i
            for i, j in zip(*linear_sum_assignment(-pooled), strict=True)
            if pooled[i, j] > _LEAST_OVERLAP
        }
        # Whatever is not followed must be too far from zero to cross.
        lost = [abs(mode.value) for i, mode in enumerate(left.modes) if i not in pairs.values()]
        new = [abs(mode.value) for j, mode in enumerate(right.modes) if j not in pairs]
        if min([left.bound, *lost]) + min([right.bound, *new]) <= width:
            return None
        zeros = [
            crossings_between(left.mass, left.modes[i], right.mass, right.modes[j]) for j, i in pairs.items()
        ]
        found = [mass for masses in zeros for mass in masses or ()]
        # Two modes that seem to cross in opposite senses may in truth repel each other across zero.
        senses = {right.modes[j].value > 0 for j, masses in zip(pairs, zeros, strict=True) if masses}
        if None in zeros or (len(senses) > 1 and width >= SHORTEST_STEP):
            return None
        self.crossings += found
        return self._labelled(right, {j: left.modes[i].branch for j, i in pairs.items()})

    def _labelled(self, point: Point, known: dict[int, int]) -> Point:
        """`known` gives the branches of some modes, by their position. Each other mode starts a new one."""
        modes = (
            replace(mode, branch=known[j] if j in known else next(self._branches))
            for j, mode in enumerate(point.modes)
        )
        return replace(point, modes=tuple(modes))


def _branches_found_again(old: Point, new: Point) -> dict[int, int]:
    """Step B may start at a point that has modes already. Their curves go on through the new ones."""
    known, unused = {}, list(old.modes)
    for j, mode in enumerate(new.modes):
        if same := [m for m in unused if abs(m.value - mode.value) <= old.residual + new.residual]:
            known[j] = same[0].branch
            unused.remove(same[0])
    return known


def _is_rising(point: Point) -> bool:
    """Whether λ̄ grows with the mass, and is large enough for step A to make headway."""
    lowest = min(point.modes, key=lambda mode: abs(mode.value))
    return lowest.value * lowest.chirality > 0 and abs(lowest.value) > max(point.bound / 10, _NEARLY_SINGULAR)
