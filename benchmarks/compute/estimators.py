"""Estimators of the mass factor for the largest shifts, compared by cost × variance."""

import statistics
from collections.abc import Callable
from fractions import Fraction
from functools import partial

from bench import Bench, show
from cases import DEGREE, RANGE, periodic

from cstardb.ensembles.rationals import best_approximation
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.formats import field_files
from cstardb_compute.hmc.pseudofermion import Pseudofermion
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.reweight.mass_step import MassStep
from cstardb_compute.schema.physics import DiracParameters, Lattice, Quarks, RationalFunction, bare_mass
from support.fields import SU3_ONLY

_SOURCES, _LARGE_POLES, _MOST_ITERATIONS = 16, (3, 6), 100_000


def estimators(bench: Bench) -> None:
    """Field 2, from κ = 0.1350 to 0.13498. A variance from 16 sources is good to about 35%, a sum of them to less."""
    case = periodic(bench)
    field = field_files.read(case.files[1], Lattice(case.size, 0), SU3_ONLY)
    solvers = Solvers(
        field, Quarks(DiracParameters(0, case.csw), (case.kappa,)), "multigrid", Noise(()), 1000
    )
    before, after = (EvenOdd(solvers.dirac, bare_mass(kappa)) for kappa in (case.kappa, case.kappa - 2e-5))
    _, nu, mu, _ = best_approximation(Fraction(-1, 2), DEGREE, *RANGE)
    solvers.multigrid(before)

    def own_source(step: MassStep, noise: Noise) -> float:
        before.space.update(eta := before.space.gaussian(noise), 0.5**0.5)
        return step.exponent(eta)

    def one_ratio(poles: int, noise: Noise) -> float:
        """A multi-shift heat bath at the old mass, and the action at the new one."""
        rational = RationalFunction((-1, 2), RANGE, 1.0, tuple(nu[:poles]), tuple(mu[:poles]), 0.0)
        phi = Pseudofermion(before, rational, noise, _MOST_ITERATIONS)
        return phi.action(after) - phi.drawn_action

    apart = [
        _sample(bench, partial(own_source, MassStep(solvers, before, after, shifts, digits=1)), pole)
        for pole, shifts in enumerate(zip(nu, mu, strict=True))
        if pole < max(_LARGE_POLES)
    ]
    show("", "one source", "variance", "product")
    for poles in _LARGE_POLES:
        for name, (seconds, variance) in (
            ("each with its own source", map(sum, zip(*apart[:poles], strict=True))),
            ("as one ratio, by multi-shift CG", _sample(bench, partial(one_ratio, poles), "ratio")),
        ):
            show(f"{poles} poles {name}", f"{seconds:.1f} s", f"{variance:.4f}", f"{seconds * variance:.3f}")


def _sample(bench: Bench, exponent: Callable[[Noise], float], key: str | int) -> tuple[float, float]:
    start = bench.clock()
    variance = statistics.variance([exponent(Noise((key, number))) for number in range(_SOURCES)])
    return (bench.clock() - start) / _SOURCES, variance
