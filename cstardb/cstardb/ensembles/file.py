"""The TOML file that describes an ensemble. What is written reads back as the whole definition."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast, get_args

import msgspec
import tomli_w
from msgspec import UNSET

from cstardb.ensembles.rationals import fault_of
from cstardb.physics import (
    DEGREE,
    KAPPA,
    MAX_VOLUME,
    POWER,
    RANGE,
    REMARKS,
    SIMULATED_TERMS,
    SIZE,
    Boundary,
    Coefficients,
    EnsembleDefinition,
    FlavourDefinition,
    Further,
    RationalDefinition,
    Sea,
    Twist,
    zero_angles,
)
from cstardb.text import toml_table
from cstardb.text.toml_table import Table
from cstardb.text.value_checks import (
    COUNT,
    FLAVOUR_NAME,
    INTEGER,
    NAME,
    NUMBER,
    POSITIVE,
    PROSE,
    TAG,
    TEXT,
    Rule,
)
from cstardb_compute.schema.physics import DiracParameters, Lattice, Su3Action, TimeBoundary, U1Action

SEA_KEYS = ("cF_final", "twisted_masses", "twisted_rational", "factors")
"""The keys of a flavour that become further parameters, or terms of the weight."""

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
_FLAVOUR_KEYS = ("name", "multiplicity", "kappa", *DiracParameters.__struct_fields__, "rational", *SEA_KEYS)
_ANGLE_KEYS = {"phi": "angles", "phi_final": "final_angles"}

_TIME_BOUNDARY = TEXT.where('"periodic", "open", "SF" or "open-SF"', lambda x: x in get_args(TimeBoundary))
_SHIFTS = POSITIVE.list_of("a list of positive numbers")
_PAIR = NUMBER.list_of("").where("two numbers", lambda x: len(x) == 2)
_THETA = NUMBER.list_of("").where("three numbers", lambda x: len(x) == 3)
_TERMS = TEXT.where("", lambda x: x in SIMULATED_TERMS).list_of(
    f"a list of some of {', '.join(SIMULATED_TERMS)}"
)
_SWITCH = Rule("true or false", lambda x: x if isinstance(x, bool) else None)
_FREE_TABLE = Rule("a table", lambda x: x if isinstance(x, dict) else None)


class EnsembleFile(NamedTuple):
    definition: EnsembleDefinition
    path: Path
    sha256: str


def from_toml(path: Path, data: bytes) -> EnsembleDefinition:
    return _definition(toml_table.parse(path, data, _KEYS))


def from_tables(path: Path, tables: Mapping[str, Any]) -> EnsembleDefinition:
    """For another format that has been put into the keys of this one."""
    return _definition(Table(str(path), tables, _KEYS))


def as_toml(definition: EnsembleDefinition) -> str:
    return tomli_w.dumps(as_tables(definition))


def as_tables(definition: EnsembleDefinition) -> dict[str, Any]:
    lattice, further = definition.lattice, definition.further
    angles = {
        group + key: numbers if group == "su3" else numbers[0]
        for group, boundary in further.boundaries.items()
        for key, name in _ANGLE_KEYS.items()
        if (numbers := getattr(boundary, name)) and not lattice.cstar
    }
    rest = {name: x[0] if len(x) == 1 else x for name, x in _without_own_keys(further).rows.items()}
    flavours = [
        _flavour_table(flavour, further.sea(position), definition.terms.get(flavour.name, ()))
        for position, flavour in enumerate(definition.flavours)
    ]
    optional = {"angles": angles, "further": rest, "flavour": flavours}
    return {
        "name": definition.name,
        "size": lattice.size,
        "cstar": lattice.cstar,
        "time_boundary": lattice.time_boundary,
        **definition.actions,
        **{key: table for key, table in optional.items() if table},
    }


def _without_own_keys(further: Further) -> Further:
    """What the table [further] holds."""
    su3, u1 = (Boundary(final_cG=x.final_cG, sf_type=x.sf_type) for x in (further.su3, further.u1))
    return replace(further, su3=su3, u1=u1, seas={})


def _flavour_table(flavour: FlavourDefinition, sea: Sea, terms: tuple[str, ...]) -> dict[str, Any]:
    table = {"name": flavour.name, "multiplicity": flavour.multiplicity, "kappa": flavour.kappa}
    table |= msgspec.to_builtins(flavour.dirac)
    if sea.final_cF is not None:
        table["cF_final"] = sea.final_cF
    if sea.is_stated:
        table["twisted_masses"] = [{"mu": x.mu, "even_odd": x.even_odd, "power": x.power} for x in sea.twists]
    implied = (*sea.terms, "rat") if flavour.rational else sea.terms
    if factors := [term for term in terms if term in SIMULATED_TERMS and term not in implied]:
        table["factors"] = factors
    if twisted := sea.twisted_rational:
        table["twisted_rational"] = {"mu": twisted.twist} | _rational_table(twisted)
    if flavour.rational:
        table["rational"] = _rational_table(flavour.rational)
    return table


def _rational_table(rational: RationalDefinition) -> dict[str, Any]:
    given = {"A": x.amplitude, "nu": x.nu, "mu": x.mu} if (x := rational.given) else {}
    return {"power": str(rational.power), "degree": rational.degree, "range": rational.range, **given}


def _definition(top: Table) -> EnsembleDefinition:
    name, lattice = top.get("name", NAME), _lattice(top)
    su3 = u1 = None
    actions = {}
    if table := top.table("su3", (*Su3Action.__struct_fields__, "cG")):
        su3, actions["su3"] = Su3Action(table.get("beta", POSITIVE), table.get("c0", POSITIVE, 1.0)), table
    if table := top.table("u1", (*U1Action.__struct_fields__, "cG")):
        alpha, invqel = table.get("alpha", POSITIVE), table.get("invqel", POSITIVE)
        u1, actions["u1"] = U1Action(alpha, invqel, table.get("c0", POSITIVE, 1.0)), table
    if not actions:
        raise top.refuse("there is no gauge group: add [su3], [u1] or both")
    further = _boundaries(top, actions, lattice) | _further(top)
    flavours, terms = [], {}
    for position, table in enumerate(top.tables("flavour", _FLAVOUR_KEYS)):
        flavours.append(flavour := _flavour(table, lattice, bool(su3), bool(u1)))
        if flavour.name in terms:
            raise top.refuse(f"two flavours have the name {flavour.name!r}")
        further = further.with_sea(position, sea := _sea(table, flavour, lattice))
        terms[flavour.name] = tuple(dict.fromkeys([*table.get("factors", _TERMS, ()), *sea.terms]))
    lattice = msgspec.structs.replace(lattice, final_links=further.final_links)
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


def _boundaries(top: Table, actions: Mapping[str, Table], lattice: Lattice) -> Further:
    """cG from the table of each action, and the angles."""
    zeros = {group: zero_angles(lattice.time_boundary, group) for group in actions}
    keys = {
        group + key: (group, name)
        for group, boundary in zeros.items()
        for key, name in _ANGLE_KEYS.items()
        if getattr(boundary, name)
    }
    if "angles" in top and (lattice.cstar or not keys):
        raise top.refuse("[angles] belong to SF and open-SF boundaries with cstar = 0")
    values = {group: boundary._asdict() for group, boundary in zeros.items()}
    angles = top.table("angles", list(keys))
    for key, (group, name) in keys.items():
        if angles and key in angles:
            values[group][name] = angles.get(key, _PAIR) if group == "su3" else (angles.get(key, NUMBER),)
    for group, table in actions.items():
        values[group]["cG"] = _boundary_coefficient(table, "cG", lattice) if "cG" in table else None
    return Further(Boundary(**values.get("su3", {})), Boundary(**values.get("u1", {})))


def _further(top: Table) -> Further:
    rows, rule = {}, NUMBER.list_of("a number or a list of numbers")
    for name, raw in top.get("further", _FREE_TABLE, dict[str, object]()).items():
        numbers = rule.check(
            f"{top.place}, [further]: {name[:100]!r}", raw if isinstance(raw, list) else [raw]
        )
        alone = Further.of({name: numbers})
        if alone.unread or name not in _without_own_keys(alone).rows:
            raise top.refuse(f"[further] has no parameter {name[:100]!r} with {len(numbers)} numbers")
        rows[name] = numbers
    return Further.of(rows)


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
        _boundary_coefficient(table, "cF", lattice) if "cF" in table else UNSET,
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


def _sea(table: Table, flavour: FlavourDefinition, lattice: Lattice) -> Sea:
    is_stated, cF = "twisted_masses" in table or "twisted_rational" in table, flavour.dirac.cF
    boundary_terms: tuple[float, ...] | None = None
    if "cF_final" in table:
        if lattice.time_boundary != "open-SF" or cF is UNSET:
            raise table.refuse("cF_final belongs to open-SF boundaries, and needs cF")
        boundary_terms = cF, table.get("cF_final", NUMBER)
    elif is_stated and lattice.time_boundary == "periodic":
        boundary_terms = ()
    elif is_stated and cF is not UNSET and lattice.time_boundary != "open-SF":
        boundary_terms = (cF,)
    twists = sorted(
        Twist(x.get("even_odd", _SWITCH), x.get("mu", POSITIVE), x.get("power", INTEGER, 1))
        for x in table.tables("twisted_masses", Twist._fields)
    )
    own = table.table("twisted_rational", ("mu", "power", "degree", "range"))
    twisted = replace(_outline(own), twist=own.get("mu", POSITIVE)) if own else None
    return Sea(is_stated, tuple(twists), twisted, boundary_terms)


def _outline(table: Table) -> RationalDefinition:
    low, high = table.get("range", RANGE)
    return RationalDefinition(table.get("power", POWER), table.get("degree", DEGREE), (low, high))


def _rational(table: Table | None) -> RationalDefinition | None:
    if table is None:
        return None
    definition = _outline(table)
    if not any(key in table for key in ("A", "nu", "mu", "delta")):
        return definition
    nu, mu = (tuple(sorted(table.get(key, _SHIFTS), reverse=True)) for key in ("nu", "mu"))
    given = Coefficients(table.get("A", POSITIVE), nu, mu)
    if fault := fault_of(definition, given, table.get("delta", NUMBER, None)):
        raise table.refuse(fault)
    return replace(definition, given=given)
