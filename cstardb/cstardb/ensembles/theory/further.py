"""The further parameters of a simulation: their names, and the numbers that each holds."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from cstardb.ensembles.other_physics import UNCHECKED, Further

Twist = tuple[bool, float, int]
"""Stands for det(Y + μ²)^n, as (whether Y is Q̂² rather than D†D, μ, n)."""

SIMULATED_TERMS = ("rat", "RWTM", "RWRTM")
"""The terms of the weight that undo what a simulation did to a flavour."""

_LENGTHS = {
    r"isw|(su3|u1) (cG'?|SFtype)|u1phi'?": range(1, 2),
    r"su3phi'?": range(2, 3),
    r"cF of flavour [0-9]+": range(3),
    r"twisted mass of flavour [0-9]+": range(0, 300, 3),
    r"twisted rational of flavour [0-9]+": range(0, 6, 5),
    rf"needs reweighting|{UNCHECKED}|declared harmless: .+": range(1),
    r"other (quarks|gauge action|physics): \[[^\]]*\] \S+( = .*)?": range(2**20),
}


def is_parameter(name: str, count: int) -> bool:
    """Whether a further parameter may have this name, and so many numbers."""
    return name.isprintable() and any(re.fullmatch(x, name) and count in own for x, own in _LENGTHS.items())


class SeaDetails(NamedTuple):
    """What the further parameters hold of one flavour."""

    boundary_terms: tuple[float, ...]
    """cF and cF′. Jobs take cF from the operator."""
    twists: tuple[Twist, ...]
    twisted_rational: tuple[float, ...]
    """μ̂, the power, the degree and the range."""
    is_stated: bool = True
    """Otherwise it is not known whether the flavour has twisted masses."""

    @classmethod
    def of(cls, further: Further, position: int) -> "SeaDetails":
        terms, flat, rational = (further.get(name, ()) for name in _names(position))
        twists = tuple((bool(flat[n]), flat[n + 1], int(flat[n + 2])) for n in range(0, len(flat), 3))
        return cls(terms, twists, rational, _names(position)[1] in further)

    def further(self, position: int, is_periodic: bool) -> dict[str, tuple[float, ...]]:
        """What is not known is left out, since a later import may tell."""
        flat = tuple(float(x) for twist in self.twists for x in twist)
        numbers = self.boundary_terms, flat, tuple(map(float, self.twisted_rational))
        known = bool(self.boundary_terms) or (is_periodic and self.is_stated), self.is_stated, self.is_stated
        return {
            name: own
            for name, own, is_known in zip(_names(position), numbers, known, strict=True)
            if is_known
        }

    def terms(self) -> Iterator[str]:
        """Those that the twisted masses call for."""
        yield from ["RWTM"] * bool(self.twists)
        yield from ["RWRTM", "rat"] * bool(self.twisted_rational)


def boundary_terms_name(position: int) -> str:
    return f"cF of flavour {position}"


def _names(position: int) -> list[str]:
    return [
        boundary_terms_name(position),
        *(f"twisted {name} of flavour {position}" for name in ("mass", "rational")),
    ]
