"""The one comparison of two definitions, for imports, merges and ensemble files.

A fact that one side leaves out, such as cF, is not known there and contradicts nothing.
A setting such as smearing is a difference also where one side does not mention it.
"""

import math
from collections.abc import Iterator, Set
from dataclasses import replace
from typing import NamedTuple, Self

from msgspec import UNSET, structs

from cstardb.physics import (
    EnsembleDefinition,
    FlavourDefinition,
    Sea,
    Setting,
    how_to_check,
    listed,
)
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice

# Logs print 16 digits at most.
_AGREEMENT = 1e-13
# Some programs state a bare mass, from which κ is rounded once more.
_FROM_A_MASS = 1e-12
ROUNDED_COEFFICIENTS = 1e-6
"""An ensemble file may hold the coefficients of a rational approximation with so few digits."""

_COEFFICIENT = "the coefficient"


class Quark(NamedTuple):
    """A Dirac operator with its mass."""

    kappa: float
    dirac: DiracParameters
    final_cF: float | None
    """cF′, which only open-SF boundaries have."""

    @classmethod
    def as_used(
        cls,
        lattice: Lattice,
        groups: Groups,
        kappa: float,
        dirac: DiracParameters,
        final_cF: float | None = None,
    ) -> Self:
        """Without the values that have no effect."""
        qhat = dirac.qhat if groups.u1 else 0
        used = structs.replace(
            dirac,
            qhat=qhat,
            csw_su3=dirac.csw_su3 if groups.su3 else 0.0,
            csw_u1=dirac.csw_u1 if qhat else 0.0,
            theta=(0.0, 0.0, 0.0) if lattice.cstar else dirac.theta,
            cF=UNSET if lattice.time_boundary == "periodic" else dirac.cF,
        )
        return cls(kappa, used, final_cF if lattice.time_boundary == "open-SF" else None)

    @property
    def facts(self) -> dict[str, object]:
        """What is known of it."""
        final = UNSET if self.final_cF is None or self.dirac.cF is UNSET else self.final_cF
        values = {"kappa": self.kappa, **structs.asdict(self.dirac), "cF'": final}
        return {name: value for name, value in values.items() if value is not UNSET}

    def matches(self, other: "Quark") -> bool:
        theirs = other.facts
        return all(agree(x, theirs.get(name, x), _FROM_A_MASS) for name, x in self.facts.items())

    def __str__(self) -> str:
        shown = self.facts | {"kappa": f"{self.kappa:.12g}"}
        return ", ".join(f"{name} {x}" for name, x in shown.items() if x not in (0, (0, 0, 0)))


class Side(NamedTuple):
    label: str
    definition: EnsembleDefinition
    replicas: Set[str]


def obstacles_to_pooling(first: Side, second: Side) -> Iterator[str]:
    """A side can gain a setting only if the other side has all of its replicas, and so speaks for them."""
    ours, theirs = _facts(first.definition), _facts(second.definition)
    for what in ours:
        if what in theirs and not _is_same(what, ours[what], theirs[what]):
            yield f"{what} is {_shown(ours[what])} in {first.label}, but {_shown(theirs[what])} in {second.label}"
    for one, other in ((first, second), (second, first)):
        extra, strangers = _only_in(one.definition, other.definition), other.replicas - one.replicas
        if extra and _only_in(other.definition, one.definition):
            yield f"{one.label} has {listed(extra)}, unlike {other.label}"
        elif extra and strangers:
            yield f"{one.label} has {listed(extra)}, unlike the replica {min(strangers)} of {other.label}"
        is_unchecked = one.definition.further.is_unchecked and not other.definition.further.is_unchecked
        if is_unchecked and strangers and one.replicas - other.replicas:
            yield f"the replica {min(strangers)} cannot join {one.label} yet: {how_to_check(one.definition.name)}"


def differences_from_file(stored: EnsembleDefinition, given: EnsembleDefinition) -> Iterator[str]:
    """With all that the file states and the catalogue lacks."""
    if extra := _only_in(given, stored):
        yield f"it has {listed(extra)} in the file, but not in the catalogue"
    if extra := _only_in(stored, given):
        yield f"it has {listed(extra)} in the catalogue, but not in the file"
    known = _facts(stored)
    for flavour, terms in given.terms.items():
        for term in sorted(set(terms) - set(stored.terms.get(flavour, terms))):
            yield f"flavour {flavour} has the factor {term} in the file, but not in the catalogue"
    for what, value in _facts(given).items():
        says_nothing = what not in known and isinstance(value, tuple) and not any(value)
        if not (says_nothing or _is_same(what, known.get(what), value)):
            yield f"{what} is {_shown(known.get(what, 'not known'))} in the catalogue and {_shown(value)} in the file"


def agree(first: object, second: object, tolerance: float = _AGREEMENT) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(
            agree(*x, tolerance) for x in zip(first, second, strict=True)
        )
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=tolerance)
    return first == second


def _only_in(one: EnsembleDefinition, other: EnsembleDefinition) -> set[Setting]:
    extra = one.further.unimplemented - other.further.unimplemented
    return {setting for setting in extra if not setting.is_among(other.further.harmless)}


def _facts(definition: EnsembleDefinition) -> dict[str, object]:
    lattice, su3, u1 = definition.lattice, definition.su3, definition.u1
    facts: dict[str, object] = {"the lattice size": lattice.size, "cstar": lattice.cstar}
    facts |= {"the time boundary": lattice.time_boundary, "the gauge group": str(definition.groups)}
    facts |= {"beta": su3.beta, "c0 of SU(3)": su3.c0} if su3 else {}
    facts |= {"alpha": u1.alpha, "invqel": u1.invqel, "c0 of U(1)": u1.c0} if u1 else {}
    facts["the list of flavours"] = tuple(flavour.name for flavour in definition.flavours)
    for position, flavour in enumerate(definition.flavours):
        own = _of_flavour(definition, flavour, definition.further.sea(position))
        facts |= {f"{what} of flavour {flavour.name}": value for what, value in own}
    return facts | replace(definition.further, seas={}, stated_settings=frozenset()).rows


def _of_flavour(
    definition: EnsembleDefinition, flavour: FlavourDefinition, sea: Sea
) -> Iterator[tuple[str, object]]:
    quark = Quark.as_used(definition.lattice, definition.groups, flavour.kappa, flavour.dirac, sea.final_cF)
    rational = flavour.rational
    yield from (quark.facts | {"the multiplicity": flavour.multiplicity}).items()
    if sea.is_stated:
        yield "the twisted mass (even-odd, mu, power)", tuple(x for twist in sea.twists for x in twist)
        twisted = sea.twisted_rational.outline if sea.twisted_rational else ()
        yield "the twisted rational approximation (mu, power, degree, range)", twisted
    # The measurements settle which approximation takes the place of a twisted one.
    if rational or (sea.is_stated and not sea.twisted_rational):
        outline = (str(rational.power), rational.degree, *rational.range) if rational else ()
        yield "the rational approximation (power, degree, range)", outline
    if given := rational and rational.given:
        yield f"{_COEFFICIENT} A", given.amplitude
        for name, shifts in (("nu", given.nu), ("mu", given.mu)):
            yield from (
                (f"{_COEFFICIENT} {name}[{j}]", x) for j, x in enumerate(sorted(shifts, reverse=True))
            )


def _is_same(what: str, first: object, second: object) -> bool:
    return agree(first, second, ROUNDED_COEFFICIENTS if what.startswith(_COEFFICIENT) else _AGREEMENT)


def _shown(value: object) -> str:
    return (" ".join(map(str, value)) or "none") if isinstance(value, tuple) else str(value)
