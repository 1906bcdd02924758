"""The rational approximation of a flavour: found by Remez or given, checked, and stored."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from cstardb.errors import CstardbError
from cstardb.storage.models import Flavour, Rational
from cstardb_compute.schema.physics import Lattice, RationalFunction

# Given coefficients with a larger error belong to another power or range, or hold a typing error.
_LARGEST_GIVEN_ERROR = 0.1
_SAMPLES_PER_POLE = 200


@dataclass(frozen=True)
class Coefficients:
    amplitude: float
    nu: tuple[float, ...]
    mu: tuple[float, ...]


@dataclass(frozen=True)
class RationalDefinition:
    power: Fraction
    degree: int
    range: tuple[float, float]
    given: Coefficients | None = None


def new_rational(definition: RationalDefinition) -> Rational:
    if given := definition.given:
        amplitude, nu, mu, delta = given.amplitude, given.nu, given.mu, largest_error(definition, given)
    else:
        from cstardb.ensembles.remez import best_approximation  # Loads mpmath.

        amplitude, nu, mu, delta = best_approximation(definition.power, definition.degree, *definition.range)
    return Rational(
        power_numerator=definition.power.numerator,
        power_denominator=definition.power.denominator,
        degree=definition.degree,
        range_min=definition.range[0],
        range_max=definition.range[1],
        is_given=given is not None,
        coefficients={"A": amplitude, "nu": list(nu), "mu": list(mu)},
        delta=delta,
    )


def rational_columns(rational: Rational | None) -> dict[str, Any] | None:
    names = (name for name in Rational.__table__.columns.keys() if name != "id")  # noqa: SIM118
    return None if rational is None else {name: getattr(rational, name) for name in names}


def rational_of(flavour: Flavour) -> RationalDefinition:
    function = function_of(flavour)
    is_given = flavour.rational is not None and flavour.rational.is_given
    given = Coefficients(function.amplitude, function.nu, function.mu) if is_given else None
    return RationalDefinition(Fraction(*function.power), len(function.nu), function.range, given)


def largest_error(definition: RationalDefinition, given: Coefficients) -> float:
    """δ, from a grid that is fine enough for four digits."""
    (low, high), count = definition.range, _SAMPLES_PER_POLE * definition.degree
    ys = ((low * math.pow(high / low, i / count)) ** 2 for i in range(count + 1))
    shifts = list(zip(given.nu, given.mu, strict=True))
    return max(
        abs(
            1
            - given.amplitude
            * math.prod((y + nu * nu) / (y + mu * mu) for nu, mu in shifts)
            / math.pow(y, definition.power)
        )
        for y in ys
    )


def fault_of(definition: RationalDefinition, given: Coefficients, stated_delta: float | None) -> str | None:
    """Why explicit coefficients cannot be right, if so."""
    if not len(given.nu) == len(given.mu) == definition.degree:
        return (
            f"degree {definition.degree} needs that many nu and mu, not {len(given.nu)} and {len(given.mu)}"
        )
    delta = largest_error(definition, given)
    if not delta <= _LARGEST_GIVEN_ERROR:
        return f"the coefficients miss the power {definition.power} on this range by {delta:.2g}"
    # openQ*D's inputs may give delta a sign.
    if stated_delta is not None and abs(delta - abs(stated_delta)) > 0.02 * delta + 1e-14:
        return f"delta is given as {stated_delta:.4g}, but the coefficients have the error {delta:.4g}"
    return None


def function_of(flavour: Flavour) -> RationalFunction:
    if flavour.rational is None:
        raise CstardbError(
            f"flavour {flavour.name} has no `rational`, so its simulated weight is unknown to the jobs: "
            "its ensemble file gives none, or its run has twisted-mass actions and no plain approximation"
        )
    return flavour.rational.function


def independent_copies(flavour: Flavour, lattice: Lattice) -> int:
    """One copy with the power −α is 4α quarks under C*, and 2α without."""
    power = Fraction(*function_of(flavour).power)
    copies = flavour.multiplicity / (-2 * lattice.copies * power)
    if copies.denominator != 1:
        raise CstardbError(
            f"flavour {flavour.name} has multiplicity {flavour.multiplicity} and the power {power}, which makes "
            f"{copies} copies with cstar = {lattice.cstar}; that must be a whole number"
        )
    return int(copies)
