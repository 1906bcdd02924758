"""The ends of the spectrum of |Q̂| on one configuration."""

from collections.abc import Iterator
from contextlib import suppress

from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import negated, squared
from cstardb_compute.dirac.space import times_gamma5
from cstardb_compute.errors import TooSlowError
from cstardb_compute.kinds import Assignment
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import Quarks, bare_mass
from cstardb_compute.schema.spectrum import PART, SpectrumOutput, SpectrumRequest
from cstardb_compute.solvers.inverse_lanczos import smallest_modulus
from cstardb_compute.solvers.lanczos import lowest_eigenvalue, lowest_of_square
from cstardb_compute.solvers.tally import TALLY

_ACCURACY = 1e-4


def compute(assignment: Assignment) -> SpectrumOutput:
    request, noise, ranges = (
        assignment.request(SpectrumRequest),
        assignment.noise,
        list[tuple[float, float]](),
    )
    with assignment.field() as field:
        for quarks in request.quarks:
            solvers = Solvers(field, quarks, assignment.job.solver, noise, request.max_iterations)
            with TALLY.part(PART):
                ranges += spectral_ranges(solvers, quarks, noise)
            del solvers  # Before the next operator is built.
    return SpectrumOutput(tuple(ranges))


def spectral_ranges(solvers: Solvers, quarks: Quarks, noise: Noise) -> Iterator[tuple[float, float]]:
    for kappa in quarks.kappas:
        even_odd = EvenOdd(solvers.dirac, bare_mass(kappa))
        space, limits = even_odd.space, (noise.child(kappa), solvers.max_iterations, 2 * _ACCURACY)
        highest = -lowest_eigenvalue(space, negated(space, squared(space, even_odd.q_hat)), *limits).upper
        yield _lowest(solvers, even_odd, noise.child(kappa)), highest**0.5


def _lowest(solvers: Solvers, even_odd: EvenOdd, noise: Noise) -> float:
    space = even_odd.space

    def by_polynomials(floor: float) -> float:
        limits = solvers.max_iterations, 2 * _ACCURACY, floor
        found = lowest_of_square(space, even_odd.q_hat_update, noise, *limits)
        assert found, "only single precision gives up"
        return float(abs(found.upper) ** 0.5)

    if not solvers.is_forced:
        with suppress(TooSlowError):
            return by_polynomials(solvers.low_eigenvalue)
    try:
        inverse = times_gamma5(space, solvers.multigrid(even_odd))
        return smallest_modulus(space, even_odd.q_hat, inverse, space.gaussian(noise), _ACCURACY).estimate
    except TooSlowError as error:
        solvers.report_stall(even_odd.mass, error)
    return by_polynomials(floor=0.0)
