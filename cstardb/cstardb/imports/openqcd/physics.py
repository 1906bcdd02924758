"""What a run simulated, from its input, its log and openQ*D's `.par`: the gauge actions, and the sea quarks."""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

from msgspec import UNSET

from cstardb.ensembles.comparison import Quark
from cstardb.ensembles.rationals import fault_of
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.log import BOUNDARY, LATTICE, PROGRAM
from cstardb.imports.openqcd.parameters import Parameters, Sections, keyword, real, whole
from cstardb.imports.openqcd.records import BinaryFile, UnfinishedFileError
from cstardb.imports.openqcd.settings import other_settings
from cstardb.physics import (
    ANYTHING,
    DEGREE,
    GAUGE_ACTION,
    KAPPA,
    MAX_VOLUME,
    POWER,
    QUARKS,
    RANGE,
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
from cstardb.text.value_checks import COUNT, INTEGER, NUMBER, POSITIVE
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice, Su3Action, TimeBoundary, U1Action

INDEX = whole(INTEGER.where("an index from 0 to 999", lambda n: 0 <= n < 1000))
TWIST = real(NUMBER.where("a number from 0 to 1e4", lambda x: 0 <= x <= 1e4))

_GAUGE = ("ACG", "ACG_SU3", "ACG_U1")
_TWISTED = ("ACF_TM1", "ACF_TM1_EO", "ACF_TM1_EO_SDET", "ACF_TM2", "ACF_TM2_EO")
_ACTION = keyword({name: name for name in (*_GAUGE, *_TWISTED, "ACF_RAT", "ACF_RAT_SDET")})
# People type √2·μ with a few digits.
_SAME_TWIST = 1e-3
Size = tuple[int, int, int, int]

_TYPES: tuple[TimeBoundary, ...] = ("open", "SF", "open-SF", "periodic")
TIME_BOUNDARY = keyword(
    {word: name for n, name in enumerate(_TYPES) for word in (str(n), name, name[0].upper() + name[1:])}
)
_GROUPS = {"SU(3)": Groups(True, False), "U(1)": Groups(False, True), "SU(3)xU(1)": Groups(True, True)}
_SF_TYPE = keyword(
    dict.fromkeys(("0", "orbifold", "Orbifold", "openQCD-1.4"), 0.0)
    | dict.fromkeys(("1", "AFW-typeB", "openQCD-1.2"), 1.0)
)


@dataclass(frozen=True)
class QuarkReader:
    """Reads the parameter sets of quarks and approximations, as simulations and measurements state them."""

    parameters: Parameters
    lattice: Lattice
    groups: Groups
    is_openqxd: bool

    def index(self, section: str) -> int:
        return self.parameters.get(section, "ifl" if self.is_openqxd else "im0", INDEX)

    def quark(self, index: int) -> Quark:
        p, groups, qhat, csw_u1 = self.parameters, self.groups, 0, 0.0
        if self.is_openqxd:
            section = boundary = f"Flavour {index}"
            kappa = p.get(section, "kappa", real(KAPPA))
            csw_su3 = p.get(section, "su3csw", real()) if groups.su3 else 0.0
            qhat = p.get(section, "qhat", whole()) if groups.u1 else 0
            csw_u1 = p.get(section, "u1csw", real()) if qhat else 0.0
        else:
            section, boundary = LATTICE, BOUNDARY
            kappa, csw_su3 = p.get(section, "kappa", real(KAPPA), index=index), p.get(section, "csw", real())
        x, y, z = (0.0, 0.0, 0.0) if self.lattice.cstar else p.numbers(boundary, "theta", (0.0, 0.0, 0.0))
        kind = self.lattice.time_boundary
        cF = UNSET if kind == "periodic" else p.get(boundary, "cF", real(), UNSET)
        final_cF = p.get(boundary, "cF'", real(), 1.0) if kind == "open-SF" else None
        return Quark(kappa, DiracParameters(qhat, csw_su3, csw_u1, (x, y, z), cF), final_cF)

    def approximation(self, index: int) -> RationalDefinition:
        """The coefficients of a twisted one are not read: no job needs them."""
        p, section = self.parameters, f"Rational {index}"
        power, twist = Fraction(-1, 2), 0.0
        if self.is_openqxd:
            power = Fraction(p.get(section, "power", whole()), p.get(section, "power", whole(COUNT), index=1))
            twist = p.get(section, "mu", TWIST, 0.0)
        low, high = p.several(section, "range", real(POSITIVE), 2)
        if POWER.convert(power) is None or RANGE.convert((low, high)) is None:
            raise p.refuse(
                f"[{section}] needs {POWER.description} as power, and as range {RANGE.description}"
            )
        definition = RationalDefinition(
            power, p.get(section, "degree", whole(DEGREE)), (low, high), twist=twist
        )
        # For the power −1/2 the program makes Zolotarev's solution itself, whatever the file holds.
        if twist or power == Fraction(-1, 2) or not p.entries(section, "A"):
            return definition
        nu, mu = (
            tuple(p.get(section, f"{name}[{j}]", real(POSITIVE)) for j in range(definition.degree))
            for name in ("nu", "mu")
        )
        given = Coefficients(p.get(section, "A", real(POSITIVE)), nu, mu)
        if fault := fault_of(definition, given, None):
            raise p.refuse(f"[{section}]: {fault}")
        return replace(definition, given=given)


@dataclass(frozen=True)
class SeaQuarks:
    quark: Quark
    multiplicity: int
    approximation: RationalDefinition | None
    twists: tuple[Twist, ...]

    @property
    def rational(self) -> RationalDefinition | None:
        """With a twisted mass it is not the one that factors and targets start from."""
        return self.approximation if self.approximation and not self.approximation.twist else None

    def sea(self, lattice: Lattice) -> Sea:
        cF, final_cF = self.quark.dirac.cF, self.quark.final_cF
        terms: tuple[float, ...] | None
        if cF is UNSET:
            terms = () if lattice.time_boundary == "periodic" else None
        else:
            terms = (cF,) if final_cF is None else (cF, final_cF)
        return Sea(True, self.twists, None if self.rational else self.approximation, terms)


def _actions(reader: QuarkReader) -> dict[str, str]:
    """The kind of each action, by its section. The programs for pure gauge theory have no list."""
    p = reader.parameters
    # The input of such a program is often made from one with quarks, and keeps sections that are not read.
    is_quenched = p.has("MD integrator") and not p.entries("HMC parameters", "actions")
    if is_quenched or p.entries(PROGRAM, "without quarks"):
        return {}
    has_quarks = p.has("Flavour 0") or p.entries(LATTICE, "kappa") or p.has("Action 1")
    if not (has_quarks or p.entries("HMC parameters", "actions")):
        return {}
    sections = [f"Action {index}" for index in p.several("HMC parameters", "actions", INDEX)]
    return {section: p.get(section, "action", _ACTION) for section in sections}


def _sea_quarks(reader: QuarkReader) -> list[SeaQuarks]:
    """In the order of the parameter sets. One that is simulated in two ways gives two flavours."""
    actions: dict[int, dict[str, str]] = defaultdict(dict)
    for section, kind in _actions(reader).items():
        if kind not in _GAUGE:
            actions[reader.index(section)][section] = kind
    return [
        quarks
        for index in sorted(actions)
        for find in (_doublets, _rational_quarks)
        for quarks in find(reader, reader.quark(index), actions[index])
    ]


def net_twists(twists: Iterable[Twist]) -> tuple[Twist, ...]:
    """What is left of their product, apart from the factors without a twisted mass."""
    powers: Counter[tuple[bool, float]] = Counter()
    for is_even_odd, mu, power in twists:
        alike = (
            key for key in powers if key[0] == is_even_odd and math.isclose(key[1], mu, rel_tol=_SAME_TWIST)
        )
        powers[next(alike, (is_even_odd, mu))] += power
    return tuple(
        sorted(Twist(is_even_odd, mu, power) for (is_even_odd, mu), power in powers.items() if mu and power)
    )


def _doublets(reader: QuarkReader, quark: Quark, actions: dict[str, str]) -> Iterator[SeaQuarks]:
    p, twists = reader.parameters, []
    for section, kind in actions.items():
        if kind in _TWISTED:
            for position, power in enumerate((1, -1) if "TM2" in kind else (1,)):
                mu = p.get("HMC parameters", "mu", TWIST, index=p.get(section, "imu", INDEX, index=position))
                twists.append(Twist("_EO" in kind, mu, power))
    if determinants := sum(power for _, _, power in twists):
        yield SeaQuarks(quark, 2 * reader.lattice.copies * determinants, None, net_twists(twists))
    elif twists:
        raise p.refuse(
            f"the quark of {quark} has ratios ACF_TM2 but no action ACF_TM1, so it is no whole quark"
        )


def _rational_quarks(reader: QuarkReader, quark: Quark, actions: dict[str, str]) -> Iterator[SeaQuarks]:
    p = reader.parameters
    poles: dict[RationalDefinition, Counter[int]] = defaultdict(Counter)
    for section, kind in actions.items():
        if "RAT" in kind:
            index, first, last = p.several(section, "irat", INDEX, 3)
            poles[reader.approximation(index)].update(range(first, last + 1))
    for definition, uses in poles.items():
        copies = uses[0]
        if uses != dict.fromkeys(range(definition.degree), copies):
            raise p.refuse(
                f"the actions for the quark of {quark} do not use each of the {definition.degree} poles of "
                "their rational approximation equally often"
            )
        multiplicity = -2 * reader.lattice.copies * definition.power * copies
        if multiplicity.denominator != 1:
            raise p.refuse(
                f"the power {definition.power} stands for {multiplicity} quarks of {quark} with "
                f"cstar = {reader.lattice.cstar}; that must be a whole number"
            )
        yield SeaQuarks(quark, int(multiplicity), definition, ())


@dataclass(frozen=True)
class Physics:
    gauge: EnsembleDefinition
    """Named after the run, and without flavours."""
    sea: tuple[SeaQuarks, ...]

    def definition(self, name: str, flavour_names: Sequence[str]) -> EnsembleDefinition:
        flavours, further = [], self.gauge.further
        for position, (flavour, sea) in enumerate(zip(flavour_names, self.sea, strict=True)):
            flavours.append(
                FlavourDefinition(flavour, sea.multiplicity, sea.quark.kappa, sea.quark.dirac, sea.rational)
            )
            further = further.with_sea(position, sea.sea(self.gauge.lattice))
        return replace(self.gauge, name=name, flavours=tuple(flavours), further=further)


def read_par(file: BinaryFile) -> Sections:
    """Only its start is known. It counts as one more file that states these parameters."""
    *size, gauge, _, kind, cstar = file.header("8i")
    if not (1 <= gauge <= 3 and 0 <= kind <= 3 and 0 <= cstar <= 3):
        raise file.refuse("it does not start like a parameter file of openQ*D")
    sections = Sections(file.path)
    sections.add(PROGRAM, "lattice", map(str, size))
    sections.add(PROGRAM, "group", [list(_GROUPS)[gauge - 1]])
    sections.add(BOUNDARY, "type", [str(kind)])
    sections.add(BOUNDARY, "cstar", [str(cstar)])
    if gauge == 2:
        with suppress(UnfinishedFileError):
            alpha, invqel = file.header("72x2d")
            if alpha == sys.float_info.max:  # That marks the file of ms5, whose log lacks its invqel.
                sections.add("U(1) action", "invqel", [repr(invqel)])
    return sections


def read_physics(
    p: Parameters, name: str, is_openqxd: bool, harmless: Collection[str], size: Size | Path | None
) -> Physics:
    """`size` is that of the lattice, or a configuration's file. It serves where no log tells the size."""
    groups = _groups(p) if is_openqxd else _GROUPS["SU(3)"]
    cstar = p.get(BOUNDARY, "cstar", keyword({str(n): n for n in range(4)})) if is_openqxd else 0
    boundary = p.get(BOUNDARY, "type", TIME_BOUNDARY)
    su3_section = "SU(3) action" if is_openqxd else LATTICE
    su3 = u1 = None
    further = Further()
    if groups.su3:
        su3 = Su3Action(*(p.get(su3_section, key, real(POSITIVE)) for key in ("beta", "c0")))
        angles = read_angles(p, zero_angles(boundary, "su3"), "su3" if is_openqxd else "", cstar)
        section = su3_section if is_openqxd else BOUNDARY
        further = replace(further, su3=_with_coefficients(angles, p, section, boundary, su3.c0))
    if groups.u1:
        p.get("U(1) action", "type", keyword(dict.fromkeys(("compact", "Compact", "0"), True)), True)
        u1 = U1Action(*(p.get("U(1) action", key, real(POSITIVE)) for key in U1Action.__struct_fields__))
        angles = read_angles(p, zero_angles(boundary, "u1"), "u1", cstar)
        further = replace(further, u1=_with_coefficients(angles, p, "U(1) action", boundary, u1.c0))
    lattice = Lattice(
        size if isinstance(size, tuple) else _size(p, size, cstar), cstar, boundary, further.final_links
    )
    if sea := _sea_quarks(QuarkReader(p, lattice, groups, is_openqxd)):
        is_exponential = not is_openqxd and p.get(LATTICE, "isw", whole(), 0) != 0
        further = replace(further, isw=float(is_exponential))
    concerns = {ANYTHING, GAUGE_ACTION, QUARKS} if sea else {ANYTHING, GAUGE_ACTION}
    settings = frozenset(
        x for x in other_settings(p.sources, is_openqxd) if x.changes in concerns and not x.is_among(harmless)
    )
    further = replace(further, stated_settings=settings)
    return Physics(EnsembleDefinition(name, lattice, su3, u1, (), further), tuple(sea))


def read_angles(p: Parameters, default: Boundary, prefix: str, cstar: int) -> Boundary:
    """Those that `default` has. With C* boundaries the programs ignore them."""
    if cstar:
        return default
    return default._replace(
        angles=default.angles and p.numbers(BOUNDARY, f"{prefix}phi", default.angles),
        final_angles=default.final_angles and p.numbers(BOUNDARY, f"{prefix}phi'", default.final_angles),
    )


def _groups(p: Parameters) -> Groups:
    """An input file does not state them: its program does. It may also hold a section that was not used."""
    if stated := p.get(PROGRAM, "group", keyword(_GROUPS), None):
        return stated
    if p.entries("HMC parameters", "actions"):
        actions = p.several("HMC parameters", "actions", INDEX)
        kinds = {
            word for n in actions for entry in p.entries(f"Action {n}", "action") for word in entry.words
        }
        if kinds & {"ACG_SU3", "ACG_U1"}:
            return Groups("ACG_SU3" in kinds, "ACG_U1" in kinds)
    if p.has("SU(3) action") == p.has("U(1) action"):
        raise p.refuse("nothing tells the gauge group: add the run's log or its .par file")
    return Groups(p.has("SU(3) action"), p.has("U(1) action"))


def _size(p: Parameters, field: Path | None, cstar: int) -> Size:
    if p.entries(PROGRAM, "lattice"):
        t, x, y, z = p.several(PROGRAM, "lattice", whole(COUNT), 4)
        size, place = (t, x // 2 if cstar else x, y, z), p.entries(PROGRAM, "lattice")[0].place
    elif field:
        with field.open("rb") as file:
            t, x, y, z = (int.from_bytes(file.read(4), "little") for _ in range(4))
        size, place = (t, x, y, z), str(field)
    else:
        raise p.refuse("nothing tells the size of the lattice: add the run's log or a configuration")
    if SIZE.convert(size) is None or math.prod(size) > MAX_VOLUME:
        raise CstardbError(
            f"{place}: the lattice must have even extents and at most {MAX_VOLUME} sites, not {size}"
        )
    return size


def _with_coefficients(
    angles: Boundary, p: Parameters, section: str, kind: TimeBoundary, c0: float
) -> Boundary:
    return angles._replace(
        cG=None if kind == "periodic" else p.get(section, "cG", real(), None),
        final_cG=p.get(section, "cG'", real(), None) if kind == "open-SF" else None,
        sf_type=p.get(section, "SFtype", _SF_TYPE, 0.0) if "SF" in kind and c0 != 1 else None,
    )
