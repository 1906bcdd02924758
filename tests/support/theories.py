"""Small theories for the tests of the RHMC."""

from fractions import Fraction
from functools import cache

from msgspec.structs import replace

from cstardb.ensembles.rationals import best_approximation
from cstardb_compute.schema.generate import SeaQuark, Theory
from cstardb_compute.schema.physics import RationalFunction, Su3Action, U1Action
from support.fields import DOWN, UP


@cache
def rational(denominator, degree=3, limits=(0.3, 9.0)):
    amplitude, nu, mu, delta = best_approximation(Fraction(-1, denominator), degree, *limits)
    return RationalFunction((-1, denominator), limits, amplitude, tuple(nu), tuple(mu), delta)


def theory_for(field, quarks=True, c0=5 / 3):
    """Two flavours that share an operator, one of them in two copies, and one of another charge."""
    up = UP if field.lattice.cstar else replace(UP, theta=(0.3, -1.1, 2.0))
    sea = (
        SeaQuark("u", up, 0.11, rational(4), 1),
        SeaQuark("d", DOWN, 0.105, rational(2), 1),
        SeaQuark("c", up, 0.09, rational(4, degree=2), 2),
    )
    return Theory(
        Su3Action(3.3, c0) if field.groups.su3 else None,
        U1Action(0.05, 6.0, c0) if field.groups.u1 else None,
        sea if quarks else (),
    )
