"""The file that describes an ensemble. It is TOML, or a QCDml document that is read into the same tables."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, cast, get_args

import msgspec

from cstardb.ensembles.rationals import Coefficients, RationalDefinition, fault_of
from cstardb.ensembles.theory.further import SIMULATED_TERMS, SeaDetails, is_parameter
from cstardb.errors import CstardbError
from cstardb.storage.models.ensembles import final_links
from cstardb.text import toml_table
from cstardb.text.toml_table import Table
from cstardb.text.value_checks import (
    COUNT,
    FRACTION,
    INTEGER,
    NAME_CHARACTERS,
    NUMBER,
    POSITIVE,
    PROSE,
    TEXT,
    Rule,
)
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice, Su3Action, TimeBoundary, U1Action

MAX_DEGREE = 48
# Sites are counted in 32 bits, with room for the mirror half and the stencil.
MAX_VOLUME = 2**28

NAME = TEXT.up_to(NAME_CHARACTERS).where(
    "printable text without blanks at its ends", lambda x: x and x.isprintable() and x == x.strip()
)
# The critical κ of Wilson quarks grows from 1/8 in the free theory to 1/4 at infinite coupling.
KAPPA = NUMBER.where("a number between 0 and 0.25", lambda x: 0 < x < 0.25)
DEGREE = INTEGER.where(f"a whole number from 1 to {MAX_DEGREE}", lambda n: 1 <= n <= MAX_DEGREE)
RANGE = POSITIVE.list_of("").where(
    "two numbers with 0 < low < high, between 1e-8 and 1e4",
    lambda x: len(x) == 2 and 1e-8 <= x[0] < x[1] <= 1e4,
)

TAG = NAME.where("printable text without commas, or blanks at its ends", lambda x: "," not in x)
REMARKS = ("description", "owner", "reference")
REPLICA_NAME = NAME.where("printable text without a slash or blanks at its ends", lambda x: "/" not in x)
FLAVOUR_NAME = NAME.where("a name without blanks, commas or =", lambda x: not set(x) & set(" ,="))
SIZE = INTEGER.list_of("").where(
    "four even, positive numbers: T, L1, L2, L3",
    lambda x: len(x) == 4 and all(n > 0 and n % 2 == 0 for n in x),
)
_TIME_BOUNDARY = TEXT.where('"periodic", "open", "SF" or "open-SF"', lambda x: x in get_args(TimeBoundary))
POWER = FRACTION.where(
    'a fraction between -1 and 0, such as "-1/4"', lambda x: -1 < x < 0 and x.denominator <= 64
)
_SHIFTS = POSITIVE.list_of("a list of positive numbers")
_THETA = NUMBER.list_of("").where("three numbers", lambda x: len(x) == 3)
_TERMS = TEXT.where("", lambda x: x in SIMULATED_TERMS).list_of(
    f"a list of some of {', '.join(SIMULATED_TERMS)}"
)
_SWITCH = Rule("true or false", lambda x: x if isinstance(x, bool) else None)
_FREE_TABLE = Rule("a table", lambda x: x if isinstance(x, dict) else None)
_KEYS = (
    "name",
    "size",
    "cstar",
    "time_boundary",
    "angles",
    "su3",
    "u1",
    "further",
    "flavour",
    *REMARKS,
    "tags",
)
_OF_QUARKS = ("name", "multiplicity", "kappa", "qhat", "csw_su3", "csw_u1", "theta", "cF", "rational")
SEA_KEYS = ("cF_final", "twisted_masses", "twisted_rational", "factors")
"""The keys of a flavour that become further parameters, or terms of the weight."""
# Byte order marks, the zeros of UTF-16, and blanks.
_BEFORE_XML = b"\xef\xbb\xbf\xfe\xff\0 \t\r\n"


class Hints(NamedTuple):
    """The user's word on what a QCDml document leaves open."""

    name: str | None = None
    flavours: tuple[str, ...] = ()
    qhats: tuple[int, ...] = ()

    @classmethod
    def of(cls, name: str | None, flavours: Iterable[str], qhats: str | Iterable[int] | None) -> "Hints":
        names = tuple(word.strip() for text in flavours for word in text.split(","))
        if isinstance(qhats, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,9}(\s*,\s*[+-]?[0-9]{1,9})*\s*", qhats):
            qhats = [int(word) for word in qhats.split(",")]
        rule = INTEGER.list_of("whole numbers, such as 4,-2")
        return cls(name, names, () if qhats is None else rule.check("--qhat", qhats))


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
    further: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """See `SimulationParameter`."""
    remarks: Mapping[str, str] = field(default_factory=dict, compare=False)
    tags: tuple[str, ...] = field(default=(), compare=False)
    terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict, compare=False)
    """The terms of the weight that each flavour has. That of a rational approximation goes without saying."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    is_foreign: bool = field(default=False, compare=False)
    """It is from the QCDml document of another program, which states no rational approximations."""

    def completed_by(self, stored: "EnsembleDefinition") -> "EnsembleDefinition":
        """What a document cannot state stays as it is, and so does a cF that is left out."""
        cFs = {x.name: x.dirac.cF for x in stored.flavours}
        known = {x.name: x.rational for x in stored.flavours} if self.is_foreign else {}
        flavours = []
        for x in self.flavours:
            cF = cFs.get(x.name, msgspec.UNSET) if x.dirac.cF is msgspec.UNSET else x.dirac.cF
            dirac = msgspec.structs.replace(x.dirac, cF=cF)
            flavours.append(replace(x, dirac=dirac, rational=known.get(x.name, x.rational)))
        return replace(self, flavours=tuple(flavours))

    @property
    def groups(self) -> Groups:
        return Groups(self.su3 is not None, self.u1 is not None)

    @property
    def actions(self) -> dict[str, dict[str, float]]:
        """The tables [su3] and [u1] of its file. cG is there only if it is known."""
        return {
            group: msgspec.structs.asdict(action)
            | ({"cG": cG[0]} if (cG := self.further.get(f"{group} cG")) else {})
            for group, action in (("su3", self.su3), ("u1", self.u1))
            if action
        }


def boundary_angles(boundary: TimeBoundary, groups: Groups) -> dict[str, tuple[float, ...]]:
    """The angles that these boundaries have, all zero, under openQ*D's names. A prime marks time T."""
    marks = {"SF": ("", "'"), "open-SF": ("'",)}.get(boundary, ())
    counts = {"su3phi": 2 * groups.su3, "u1phi": 1 * groups.u1}
    return {name + mark: (0.0,) * count for name, count in counts.items() if count for mark in marks}


def has_own_key(name: str) -> bool:
    """Whether the file states this further parameter elsewhere than in [further]."""
    return bool(re.fullmatch(r"(su3|u1)( cG|phi'?)|(cF|twisted \w+) of flavour [0-9]+", name))


def read_ensemble_file(path: Path, hints: Hints | None = None) -> tuple[EnsembleDefinition, str]:
    """The definition, and the SHA-256 of the file."""
    data, hints = toml_table.read_bytes(path), hints or Hints()
    if not (start := data.lstrip(_BEFORE_XML)):
        raise CstardbError(f"{path}: the file is empty")
    if start.startswith(b"<"):
        definition = _from_qcdml(path, data, hints)
    elif hints != Hints():
        raise CstardbError(f"{path}: it is no QCDml document, so it takes no --name, --flavours or --qhat")
    else:
        definition = _definition(toml_table.parse(path, data, _KEYS))
    return definition, hashlib.sha256(data).hexdigest()


def _from_qcdml(path: Path, data: bytes, hints: Hints) -> EnsembleDefinition:
    from cstardb.ensembles.qcdml.reader import read_document  # Loads lxml.

    document = read_document(path, data, *hints)
    definition = _definition(top := Table(str(path), document.tables, _KEYS))
    for name, numbers in definition.further.items():
        if document.further.get(name, numbers) != numbers:
            raise top.refuse(f"it gives {name} twice, with different values")
    return replace(
        definition,
        further={**document.further, **definition.further},
        terms=document.terms,
        warnings=document.warnings,
        is_foreign=document.is_foreign,
    )


def _definition(top: Table) -> EnsembleDefinition:
    name, lattice = top.get("name", NAME), _lattice(top)
    su3 = u1 = None
    tables = {
        "su3": top.table("su3", ("beta", "c0", "cG")),
        "u1": top.table("u1", ("alpha", "invqel", "c0", "cG")),
    }
    if table := tables["su3"]:
        su3 = Su3Action(table.get("beta", POSITIVE), table.get("c0", POSITIVE, 1.0))
    if table := tables["u1"]:
        u1 = U1Action(
            table.get("alpha", POSITIVE), table.get("invqel", POSITIVE), table.get("c0", POSITIVE, 1.0)
        )
    if not (su3 or u1):
        raise top.refuse("there is no gauge group: add [su3], [u1] or both")
    angles = _angles(top, lattice, Groups(bool(su3), bool(u1)))
    lattice = Lattice(lattice.size, lattice.cstar, lattice.time_boundary, final_links(angles))
    further = angles | {
        f"{group} cG": (_boundary_coefficient(table, "cG", lattice),)
        for group, table in tables.items()
        if table and "cG" in table
    }
    further |= _further(top)
    flavours, terms = [], {}
    for position, table in enumerate(top.tables("flavour", (*_OF_QUARKS, *SEA_KEYS))):
        flavours.append(flavour := _flavour(table, lattice, bool(su3), bool(u1)))
        details = _sea_details(table, flavour, lattice)
        further |= details.further(position, lattice.time_boundary == "periodic")
        terms[flavour.name] = tuple(dict.fromkeys([*table.get("factors", _TERMS, ()), *details.terms()]))
    names = [flavour.name for flavour in flavours]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise top.refuse(f"two flavours have the name {repeated[0]!r}")
    remarks = {key: top.get(key, PROSE) for key in REMARKS if key in top}
    tags = top.get("tags", TAG.list_of('a list of tags without commas, such as ["production"]'), ())
    return EnsembleDefinition(name, lattice, su3, u1, tuple(flavours), further, remarks, tags, terms)


def _lattice(top: Table) -> Lattice:
    lattice = Lattice(
        cast(tuple[int, int, int, int], top.get("size", SIZE)),
        top.get("cstar", INTEGER.where("0, 1, 2 or 3", lambda n: 0 <= n <= 3)),
        cast(TimeBoundary, top.get("time_boundary", _TIME_BOUNDARY, "periodic")),
    )
    if lattice.volume > MAX_VOLUME:
        raise top.refuse(f"size gives {lattice.volume} sites, and the limit is {MAX_VOLUME}")
    return lattice


def _angles(top: Table, lattice: Lattice, groups: Groups) -> dict[str, tuple[float, ...]]:
    angles = boundary_angles(lattice.time_boundary, groups)
    if "angles" in top and (lattice.cstar or not angles):
        raise top.refuse("[angles] belong to SF and open-SF boundaries with cstar = 0")
    keys = {name.replace("'", "_final"): name for name in angles}
    if table := top.table("angles", list(keys)):
        for key, name in keys.items():
            pair = NUMBER.list_of("").where("two numbers", lambda x: len(x) == 2)
            angles[name] = (
                table.get(key, pair, angles[name]) if "su3" in key else (table.get(key, NUMBER, 0.0),)
            )
    return angles


def _further(top: Table) -> dict[str, tuple[float, ...]]:
    further, rule = {}, NUMBER.list_of("a number or a list of numbers")
    for name, raw in top.get("further", _FREE_TABLE, dict[str, object]()).items():
        numbers = rule.check(
            f"{top.place}, [further]: {name[:100]!r}", raw if isinstance(raw, list) else [raw]
        )
        if has_own_key(name) or not is_parameter(name, len(numbers)):
            raise top.refuse(f"[further] has no parameter {name[:100]!r} with {len(numbers)} numbers")
        further[name] = numbers
    return further


def _boundary_coefficient(table: Table, key: str, lattice: Lattice) -> float:
    if lattice.time_boundary == "periodic":
        raise table.refuse(f"{key} belongs to open and SF boundaries, and time_boundary is periodic")
    return table.get(key, NUMBER)


def _flavour(table: Table, lattice: Lattice, has_su3: bool, has_u1: bool) -> FlavourDefinition:
    qhat = table.get("qhat", INTEGER, 0, required=has_u1)
    dirac = DiracParameters(
        qhat,
        table.get("csw_su3", NUMBER, 0.0, required=has_su3),
        table.get("csw_u1", NUMBER, 0.0, required=has_u1 and qhat != 0),
        cast(tuple[float, float, float], table.get("theta", _THETA, (0.0, 0.0, 0.0))),
        _boundary_coefficient(table, "cF", lattice) if "cF" in table else msgspec.UNSET,
    )
    if lattice.cstar and any(dirac.theta):
        raise table.refuse("theta must be zero with C* boundaries")
    return FlavourDefinition(
        table.get("name", FLAVOUR_NAME),
        table.get("multiplicity", COUNT, 1),
        table.get("kappa", KAPPA),
        dirac,
        _rational(table.table("rational", ("power", "degree", "range", "A", "nu", "mu", "delta"))),
    )


def _sea_details(table: Table, flavour: FlavourDefinition, lattice: Lattice) -> SeaDetails:
    is_stated, cF = "twisted_masses" in table or "twisted_rational" in table, flavour.dirac.cF
    boundary_terms: tuple[float, ...] = ()
    if "cF_final" in table:
        if lattice.time_boundary != "open-SF" or cF is msgspec.UNSET:
            raise table.refuse("cF_final belongs to open-SF boundaries, and needs cF")
        boundary_terms = cF, table.get("cF_final", NUMBER)
    elif is_stated and cF is not msgspec.UNSET and lattice.time_boundary != "open-SF":
        boundary_terms = (cF,)
    twists = sorted(
        (x.get("even_odd", _SWITCH), x.get("mu", POSITIVE), x.get("power", INTEGER, 1))
        for x in table.tables("twisted_masses", ("mu", "even_odd", "power"))
    )
    outline: tuple[float, ...] = ()
    if own := table.table("twisted_rational", ("mu", "power", "degree", "range")):
        mu, power = own.get("mu", POSITIVE), own.get("power", POWER)
        outline = mu, float(power), own.get("degree", DEGREE), *own.get("range", RANGE)
    return SeaDetails(boundary_terms, tuple(twists), outline, is_stated)


def _rational(table: Table | None) -> RationalDefinition | None:
    if table is None:
        return None
    low, high = table.get("range", RANGE)
    definition = RationalDefinition(table.get("power", POWER), table.get("degree", DEGREE), (low, high))
    if not any(key in table for key in ("A", "nu", "mu", "delta")):
        return definition
    nu, mu = (tuple(sorted(table.get(key, _SHIFTS), reverse=True)) for key in ("nu", "mu"))
    given = Coefficients(table.get("A", POSITIVE), nu, mu)
    if fault := fault_of(definition, given, table.get("delta", NUMBER, None)):
        raise table.refuse(fault)
    return replace(definition, given=given)
