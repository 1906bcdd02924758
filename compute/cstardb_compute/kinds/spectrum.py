"""The ends of the spectrum of |Q̂| on one configuration."""

from collections.abc import Iterator

from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.operator import Dirac, negated, squared
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.kinds import Assignment
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import Quarks, bare_mass
from cstardb_compute.schema.spectrum import SpectrumOutput, SpectrumRequest
from cstardb_compute.solvers.lanczos import lowest_eigenvalue

# Of the squares, so each end is enclosed to 10⁻⁴.
_ACCURACY = 2e-4


def compute(assignment: Assignment) -> SpectrumOutput:
    request = assignment.request(SpectrumRequest)
    noise, limit = assignment.noise, request.max_iterations
    with assignment.field() as field:
        return SpectrumOutput(
            tuple(ends for quarks in request.quarks for ends in spectral_ranges(field, quarks, noise, limit))
        )


def spectral_ranges(
    field: GaugeField, quarks: Quarks, noise: Noise, max_iterations: int
) -> Iterator[tuple[float, float]]:
    dirac = Dirac(field, quarks.dirac)
    for kappa in quarks.kappas:
        even_odd = EvenOdd(dirac, bare_mass(kappa))
        space, operator = even_odd.space, squared(even_odd.space, even_odd.q_hat)
        low, high = (
            abs(lowest_eigenvalue(space, signed, noise.child(kappa), max_iterations, _ACCURACY).upper) ** 0.5
            for signed in (operator, negated(space, operator))
        )
        yield low, high
