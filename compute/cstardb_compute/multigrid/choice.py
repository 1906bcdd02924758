"""Chooses between CG and multigrid, for the solves of one task with one Dirac operator.

`auto` starts with CG, so heavy quarks lose nothing. It sets multigrid up once CG proves so slow that
the set-up will pay. The choice rests on counts of iterations and never on a clock, so it can be repeated.
"""

from contextlib import suppress

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.dirac.space import Inverse
from cstardb_compute.errors import TooSlowError
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.multigrid.cycle import CoarseSpace
from cstardb_compute.multigrid.outer import MultigridSolver
from cstardb_compute.multigrid.setup import set_up
from cstardb_compute.noise import Noise
from cstardb_compute.schema.footprint import SolverChoice, is_considered
from cstardb_compute.schema.job import STALLED
from cstardb_compute.schema.physics import Quarks, bare_mass

LARGEST_TWIST = 0.7
"""Above this, CG is faster."""

# So it is this far above the lightest mass, even once the set-up is paid for.
_HEAVY = 1.0
# What multigrid costs, in iterations of CG.
_SET_UP, _EACH_DIGIT = 1200, 10
# Below these eigenvalues, Lanczos on the inverse is faster than on the square: before the set-up, and after it.
_LOW_BEFORE, _LOW_AFTER = 0.07, 0.1


class Solvers:
    def __init__(
        self, field: GaugeField, quarks: Quarks, choice: SolverChoice, noise: Noise, max_iterations: int
    ) -> None:
        """Multigrid is set up once at most, at the lightest mass of the quarks."""
        self.dirac, self.max_iterations = Dirac(field, quarks.dirac), max_iterations
        self._noise, self._lightest_mass = noise.child("multigrid"), bare_mass(max(quarks.kappas))
        self._may_switch = is_considered(choice, field.lattice, field.team.split)
        self.is_forced = self.has_switched = choice == "multigrid"
        self._coarse_space: CoarseSpace | None = None

    @property
    def low_eigenvalue(self) -> float:
        """An eigensolver should turn to `multigrid` if the spectrum begins below this."""
        return 0.0 if not self._may_switch else _LOW_AFTER if self.has_switched else _LOW_BEFORE

    def inverse(self, even_odd: EvenOdd, digits: float, twist: float = 0.0) -> Inverse:
        """(D̂ + i·twist·γ5)⁻¹, by the faster solver. If multigrid stalls, CG takes over for good.

        `digits` are those that all solves of the task will gain together. The set-up must pay within them.
        """
        plain = even_odd.conjugate_gradient(twist, self.max_iterations)
        is_heavy = even_odd.mass > self._lightest_mass + _HEAVY and not self.is_forced
        if not self._may_switch or is_heavy or twist > LARGEST_TWIST:
            return plain
        paced = even_odd.conjugate_gradient(twist, self.max_iterations, _EACH_DIGIT + _SET_UP / digits)
        chosen: Inverse | None = None

        def solve(source: RealArray, tolerance: float) -> RealArray:
            nonlocal chosen
            if not self.has_switched:
                with suppress(TooSlowError):
                    return paced(source, tolerance)
            try:
                chosen = chosen or self.multigrid(even_odd, twist)
                return chosen(source, tolerance)
            except TooSlowError as error:
                self.report_stall(even_odd.mass, error)
                chosen = plain
            return plain(source, tolerance)

        return solve

    def multigrid(self, even_odd: EvenOdd, twist: float = 0.0) -> Inverse:
        """The same by multigrid alone, which raises a TooSlowError if it stalls."""
        self.has_switched = True
        if self._coarse_space is None:
            is_lightest = even_odd.mass == self._lightest_mass
            single = (even_odd if is_lightest else EvenOdd(self.dirac, self._lightest_mass)).single
            self._coarse_space = set_up(single, self._noise)
        return MultigridSolver(self._coarse_space, even_odd, twist, self.max_iterations)

    def report_stall(self, mass: float, error: TooSlowError) -> None:
        if self.dirac.space.team.rank == 0:
            print(f"{STALLED} at mass {mass:.6g}, so CG or Lanczos takes over: {error}", flush=True)
