"""Times the solution of D·x = η for a Gaussian η. Nothing of it is stored."""

import time

from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.kinds import Assignment
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.schema.physics import Quarks, bare_mass
from cstardb_compute.schema.solve import TOLERANCE, SolveOutput, SolveRequest
from cstardb_compute.solvers.tally import TALLY

# `auto` chooses as for the four sources of a meson job.
_DIGITS = 4 * 13
_WARM_UP = 0.01


def compute(assignment: Assignment) -> SolveOutput:
    request, noise = assignment.request(SolveRequest), assignment.noise
    with assignment.field() as field:
        quarks = Quarks(request.dirac, (request.kappa,))
        solvers = Solvers(field, quarks, assignment.job.solver, noise, request.max_iterations)
        even_odd, space = EvenOdd(solvers.dirac, bare_mass(request.kappa)), solvers.dirac.space
        source = space.gaussian(noise)
        # A short solve loads the kernels, as the first solve of any job does. The timed one reuses only the set-up.
        even_odd.on_all_sites(solvers.inverse(even_odd, _DIGITS))(source, _WARM_UP)
        start, before = time.perf_counter() - TALLY.setup_seconds, TALLY.iterations
        solution = even_odd.on_all_sites(solvers.inverse(even_odd, _DIGITS))(source, TOLERANCE)
        seconds = time.perf_counter() - TALLY.setup_seconds - start
        solvers.dirac.apply(residual := space.zeros(), solution, even_odd.mass)
        size = space.update_and_square(residual, -1, (1, source)) ** 0.5 / space.norm(source)
        setup_seconds, seconds = map(space.team.largest, (TALLY.setup_seconds, seconds))
        return SolveOutput(setup_seconds, seconds, TALLY.iterations - before, size)
