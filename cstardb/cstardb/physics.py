"""The description of what was simulated. Ensemble files, runs, QCDml documents and stored rows are all read into it.

It needs no database, so quick commands can use it too.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import groupby
from typing import Any, NamedTuple

import msgspec
from msgspec import UNSET

from cstardb.text.notation import and_more
from cstardb.text.value_checks import FRACTION, INTEGER, NUMBER, POSITIVE
from cstardb_compute.schema.physics import (
    MEASURABLE,
    DiracParameters,
    FixedLinks,
    Groups,
    Lattice,
    Su3Action,
    TimeBoundary,
    U1Action,
)

MAX_DEGREE = 48
# Sites are counted in 32 bits, with room for the mirror half and the stencil.
MAX_VOLUME = 2**28

SIZE = INTEGER.list_of("").where(
    "four even, positive numbers: T, L1, L2, L3",
    lambda x: len(x) == 4 and all(n > 0 and n % 2 == 0 for n in x),
)
# The critical κ of Wilson quarks grows from 1/8 in the free theory to 1/4 at infinite coupling.
KAPPA = NUMBER.where("a number between 0 and 0.25", lambda x: 0 < x < 0.25)
POWER = FRACTION.where(
    'a fraction between -1 and 0, such as "-1/4"', lambda x: -1 < x < 0 and x.denominator <= 64
)
DEGREE = INTEGER.where(f"a whole number from 1 to {MAX_DEGREE}", lambda n: 1 <= n <= MAX_DEGREE)
RANGE = POSITIVE.list_of("").where(
    "two numbers with 0 < low < high, between 1e-8 and 1e4",
    lambda x: len(x) == 2 and 1e-8 <= x[0] < x[1] <= 1e4,
)

DIRAC_NUMBERS = tuple(name for name, kind in DiracParameters.__annotations__.items() if kind in (int, float))
"""The parameters of an operator that are one number each. Columns, keys and placeholders have the same names."""
REMARKS = ("description", "owner", "reference")
SIMULATED_TERMS = ("rat", "RWTM", "RWRTM")
"""The terms of the weight that undo what a simulation did to a flavour."""

QUARKS = "quarks"
"""A setting that changes the Dirac operator, and leaves the gradient flow alone."""
GAUGE_ACTION = "gauge action"
"""A setting that changes only how the fields are distributed."""
ANYTHING = "physics"
"""A setting that changes the geometry, or of which nobody knows what it changes."""

Rows = Mapping[str, tuple[float, ...]]
"""Further parameters as they are stored, and as `v_parameters` shows them."""

_ANISOTROPY = re.compile(r"aniso|\bxi(_?[0g])?\b", re.IGNORECASE)
_ANGLES = {"su3": 2, "u1": 1}
_MOST_SHOWN = 8


class Coefficients(NamedTuple):
    """Of A·Π (y + ν²)/(y + μ²)."""

    amplitude: float
    nu: tuple[float, ...]
    mu: tuple[float, ...]


@dataclass(frozen=True)
class RationalDefinition:
    """An approximation to (Q̂² + twist²)^power, for |Q̂| within the range. Without coefficients, the best one."""

    power: Fraction
    degree: int
    range: tuple[float, float]
    given: Coefficients | None = None
    twist: float = 0.0

    @property
    def outline(self) -> tuple[float, ...]:
        return self.twist, float(self.power), float(self.degree), *self.range


class Twist(NamedTuple):
    """det(Y + μ²)^power, where Y is Q̂² with `even_odd`, and otherwise D†D."""

    even_odd: bool
    mu: float
    power: int


class Sea(NamedTuple):
    """How a flavour was simulated, beyond its operator and its approximation."""

    is_stated: bool = False
    """Otherwise it is not known whether the flavour had twisted masses."""
    twists: tuple[Twist, ...] = ()
    twisted_rational: RationalDefinition | None = None
    boundary_terms: tuple[float, ...] | None = None
    """cF and cF′, as far as the boundaries have them. Jobs take cF from the operator."""

    @property
    def final_cF(self) -> float | None:
        return self.boundary_terms[1] if self.boundary_terms and len(self.boundary_terms) > 1 else None

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of the weight that undo the twisted masses."""
        return (("RWTM",) if self.twists else ()) + (("RWRTM", "rat") if self.twisted_rational else ())


class Boundary(NamedTuple):
    """One gauge group at open or SF boundaries. "Final" is at time T."""

    cG: float | None = None
    final_cG: float | None = None
    sf_type: float | None = None
    """0 for the orbifold construction, and 1 for AFW's type B."""
    angles: tuple[float, ...] | None = None
    final_angles: tuple[float, ...] | None = None


class Setting(NamedTuple):
    """Something in a run's input or log that cstardb does not implement, such as smearing."""

    changes: str
    section: str
    key: str
    value: tuple[float, ...] | str

    def is_among(self, names: Collection[str]) -> bool:
        return self.section in names or self.key in names

    @property
    def shown(self) -> str:
        words = [self.value] if isinstance(self.value, str) else [f"{x:.12g}" for x in self.value]
        return " ".join([self.key, *words])


@dataclass(frozen=True)
class Further:
    """What tells one simulation from another, beyond its lattice, actions and flavours. None is not known."""

    su3: Boundary = field(default_factory=Boundary)
    u1: Boundary = field(default_factory=Boundary)
    isw: float | None = None
    """Other than 0 for the exponential clover term."""
    seas: Mapping[int, Sea] = field(default_factory=dict)
    """By the position of the flavour."""
    stated_settings: frozenset[Setting] = frozenset()
    harmless: frozenset[str] = frozenset()
    """The sections and keys that change nothing, by the user's word."""
    needs_reweighting: bool = False
    """A QCDml document has called for a reweighting whose parameters cstardb could not read."""
    is_unchecked: bool = False
    """Nobody has looked for settings in the files of the runs."""
    unread: Rows = field(default_factory=dict)
    """Rows that mean none of the above. Files may not have any."""

    @classmethod
    def of(cls, rows: Rows) -> Further:
        return _from_rows(rows)

    @property
    def rows(self) -> dict[str, tuple[float, ...]]:
        """What is not known has no row, since a later import may tell."""
        return dict(sorted((name, numbers) for name, numbers in _rows(self) if numbers is not None))

    def __or__(self, other: Further) -> Further:
        """Where both know a parameter, `other` holds."""
        return Further.of(self.rows | other.rows)

    def sea(self, position: int) -> Sea:
        return self.seas.get(position, Sea())

    def with_sea(self, position: int, sea: Sea) -> Further:
        return self if sea == self.sea(position) else replace(self, seas={**self.seas, position: sea})

    @property
    def boundaries(self) -> dict[str, Boundary]:
        return {"su3": self.su3, "u1": self.u1}

    @property
    def final_links(self) -> FixedLinks:
        first, second = self.su3.final_angles or (0.0, 0.0)
        return FixedLinks((first, second), *self.u1.final_angles or ())

    @property
    def settings(self) -> set[Setting]:
        """Without the harmless ones."""
        return {setting for setting in self.stated_settings if not setting.is_among(self.harmless)}

    @property
    def unimplemented(self) -> set[Setting]:
        """The settings, and the exponential clover term as one of them."""
        clover = {Setting(QUARKS, "", "an exponential clover term", "(isw 1)")} if self.isw else set()
        return self.settings | clover

    @property
    def anisotropy(self) -> set[Setting]:
        """The settings by which time has another lattice spacing than space."""
        return {x for x in self.in_the_way("flow") if _ANISOTROPY.search(f"{x.section} {x.shown}")}

    def in_the_way(self, job: str) -> set[Setting]:
        """The settings that a job of this kind would get wrong."""
        of_kind = {"flow": {ANYTHING}, "generate": {ANYTHING, QUARKS, GAUGE_ACTION}}
        return {x for x in self.unimplemented if x.changes in of_kind.get(job, {ANYTHING, QUARKS})}


@dataclass(frozen=True)
class FlavourDefinition:
    name: str
    multiplicity: int
    kappa: float
    dirac: DiracParameters
    rational: RationalDefinition | None


@dataclass(frozen=True)
class EnsembleDefinition:
    name: str
    lattice: Lattice
    su3: Su3Action | None
    u1: U1Action | None
    flavours: tuple[FlavourDefinition, ...]
    further: Further = field(default_factory=Further)
    remarks: Mapping[str, str] = field(default_factory=dict, compare=False)
    tags: tuple[str, ...] = field(default=(), compare=False)
    terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict, compare=False)
    """The terms of the weight that each flavour has. That of a rational approximation goes without saying."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    is_foreign: bool = field(default=False, compare=False)
    """It is from the QCDml document of another program, which states no rational approximations."""

    @property
    def groups(self) -> Groups:
        return Groups(self.su3 is not None, self.u1 is not None)

    @property
    def actions(self) -> dict[str, dict[str, float]]:
        """The tables [su3] and [u1] of its file. cG is there only if it is known."""
        tables = {}
        for group, boundary in self.further.boundaries.items():
            if action := getattr(self, group):
                known = {} if boundary.cG is None else {"cG": boundary.cG}
                tables[group] = msgspec.structs.asdict(action) | known
        return tables

    def completed_by(self, stored: EnsembleDefinition) -> EnsembleDefinition:
        """In the stored order of the flavours. What a file leaves out or cannot state stays as it is."""
        given, flavours, further = {x.name: x for x in self.flavours}, [], stored.further | self.further
        for position, old in enumerate(stored.flavours):
            new, sea = given[old.name], further.sea(position)
            cF = old.dirac.cF if new.dirac.cF is UNSET else new.dirac.cF
            rational = old.rational if self.is_foreign else new.rational
            flavours.append(replace(new, dirac=msgspec.structs.replace(new.dirac, cF=cF), rational=rational))
            if sea.boundary_terms and cF is not UNSET:
                further = further.with_sea(
                    position, sea._replace(boundary_terms=(cF, *sea.boundary_terms[1:]))
                )
        return replace(self, flavours=tuple(flavours), further=further)


def zero_angles(boundary: TimeBoundary, group: str) -> Boundary:
    """The angles that these time boundaries have for the group."""
    zeros = (0.0,) * _ANGLES[group]
    return Boundary(
        angles=zeros if boundary == "SF" else None, final_angles=zeros if "SF" in boundary else None
    )


def boundaries_of(job: str) -> tuple[str, ...]:
    """The time boundaries that a job of this kind implements."""
    return ("periodic",) if job == "generate" else MEASURABLE


def has_no_job(time_boundary: str, further: Further, job: str) -> bool:
    return time_boundary not in boundaries_of(job) or bool(further.in_the_way(job))


def listed(settings: Iterable[Setting]) -> str:
    ordered = sorted({(setting.section, setting.shown) for setting in settings})
    parts = []
    for title, own in groupby(ordered[:_MOST_SHOWN], key=lambda pair: pair[0]):
        parts.append((f"[{title}] " if title else "") + ", ".join(shown for _, shown in own))
    text = " and ".join(parts)
    return f"{text} {and_more(len(ordered) - _MOST_SHOWN)}" if len(ordered) > _MOST_SHOWN else text


def how_to_check(name: str) -> str:
    """For an ensemble that is unchecked."""
    return (
        "its runs have not been checked for smearing and anisotropy. Import all of them again in one go. If they "
        f"have neither, you can instead undo the entry of `cstardb log {shlex.quote(name)}` that says so"
    )


# Only what follows knows the names of the stored rows.

_BOUNDARY_ROWS = {
    " cG": "cG",
    " cG'": "final_cG",
    " SFtype": "sf_type",
    "phi": "angles",
    "phi'": "final_angles",
}
_GROUP_ROWS = {group + row: (group, key) for group in _ANGLES for row, key in _BOUNDARY_ROWS.items()}
_MARK_ROWS = {"needs reweighting": "needs_reweighting", "unchecked settings": "is_unchecked"}
_HARMLESS_ROW = "declared harmless: "
_SEA_ROW = re.compile(r"(.+) of flavour (0|[1-9][0-9]{0,8})")
_SETTING_ROW = re.compile(rf"other ({QUARKS}|{GAUGE_ACTION}|{ANYTHING}): \[([^\]]*)\] (\S+)(?: = (.+))?")


def _rows(further: Further) -> Iterator[tuple[str, tuple[float, ...] | None]]:
    single = {name: getattr(further.boundaries[group], key) for name, (group, key) in _GROUP_ROWS.items()}
    for name, value in (single | {"isw": further.isw}).items():
        yield name, (value,) if isinstance(value, int | float) else value
    for position, sea in further.seas.items():
        yield f"cF of flavour {position}", sea.boundary_terms
        if sea.is_stated:
            yield f"twisted mass of flavour {position}", tuple(float(x) for own in sea.twists for x in own)
        if sea.is_stated or sea.twisted_rational:
            outline = sea.twisted_rational.outline if sea.twisted_rational else ()
            yield f"twisted rational of flavour {position}", outline
    for changes, section, key, value in further.stated_settings:
        name = f"other {changes}: [{section}] {key}"
        yield (f"{name} = {value}", ()) if isinstance(value, str) else (name, value)
    yield from ((_HARMLESS_ROW + name, ()) for name in further.harmless)
    yield from ((row, ()) for row, name in _MARK_ROWS.items() if getattr(further, name))
    yield from further.unread.items()


def _from_rows(rows: Rows) -> Further:
    fields: dict[str, Any] = {}
    boundaries: dict[str, dict[str, Any]] = {"su3": {}, "u1": {}}
    seas, settings, harmless, unread = dict[int, Sea](), set(), set(), {}
    for name, numbers in rows.items():
        group, key = _GROUP_ROWS.get(name, ("", ""))
        if key.endswith("angles") and len(numbers) == _ANGLES[group]:
            boundaries[group][key] = numbers
        elif key and not key.endswith("angles") and len(numbers) == 1:
            boundaries[group][key] = numbers[0]
        elif name == "isw" and len(numbers) == 1:
            fields["isw"] = numbers[0]
        elif name in _MARK_ROWS and not numbers:
            fields[_MARK_ROWS[name]] = True
        elif name.startswith(_HARMLESS_ROW) and name.isprintable() and not numbers:
            harmless.add(name.removeprefix(_HARMLESS_ROW))
        elif (match := _SETTING_ROW.fullmatch(name)) and name.isprintable():
            settings.add(Setting(match[1], match[2], match[3], match[4] or numbers))
        elif (match := _SEA_ROW.fullmatch(name)) and (
            sea := _with_sea_row(seas.get(int(match[2]), Sea()), match[1], numbers)
        ):
            seas[int(match[2])] = sea
        else:
            unread[name] = numbers
    return Further(
        Boundary(**boundaries["su3"]),
        Boundary(**boundaries["u1"]),
        seas=seas,
        stated_settings=frozenset(settings),
        harmless=frozenset(harmless),
        unread=unread,
        **fields,
    )


def _with_sea_row(sea: Sea, what: str, numbers: tuple[float, ...]) -> Sea | None:
    match what, numbers:
        case "cF", _ if len(numbers) <= 2:
            return sea._replace(boundary_terms=numbers)
        case "twisted mass", _ if len(numbers) % 3 == 0:
            triples = zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True)
            return sea._replace(
                is_stated=True, twists=tuple(Twist(bool(a), mu, int(n)) for a, mu, n in triples)
            )
        case "twisted rational", ():
            return sea
        case "twisted rational", (twist, power, degree, low, high):
            rational = RationalDefinition(
                Fraction(power).limit_denominator(), int(degree), (low, high), None, twist
            )
            return sea._replace(twisted_rational=rational)
    return None
