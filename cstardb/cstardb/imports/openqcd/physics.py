"""What a run simulated, from its input, its log and openQ*D's `.par`."""

import sys
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cstardb.errors import CstardbError
from cstardb.imports.openqcd.log import PROGRAM
from cstardb.imports.openqcd.parameters import Parameters, Sections, keyword, real, whole
from cstardb.imports.openqcd.quarks import INDEX, QuarkReader
from cstardb.imports.openqcd.records import BinaryFile, UnfinishedFileError
from cstardb.imports.openqcd.sea import SeaQuarks, sea_quarks
from cstardb.imports.openqcd.tree import RunFiles
from cstardb.imports.openqcd.unknown import other_settings
from cstardb.physics import (
    ANYTHING,
    GAUGE_ACTION,
    MAX_VOLUME,
    QUARKS,
    SIZE,
    Boundary,
    EnsembleDefinition,
    FlavourDefinition,
    Further,
    zero_angles,
)
from cstardb.text.value_checks import COUNT, POSITIVE
from cstardb_compute.schema.physics import Groups, Lattice, Su3Action, TimeBoundary, U1Action

Size = tuple[int, int, int, int]

BOUNDARY = "Boundary conditions"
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
    p: Parameters, files: RunFiles, is_openqxd: bool, harmless: Collection[str], size: Size | None
) -> Physics:
    """`size` is that of the lattice, for a run whose files do not tell it."""
    groups = _groups(p) if is_openqxd else _GROUPS["SU(3)"]
    cstar = p.get(BOUNDARY, "cstar", keyword({str(n): n for n in range(4)})) if is_openqxd else 0
    boundary, su3_section = (
        p.get(BOUNDARY, "type", TIME_BOUNDARY),
        "SU(3) action" if is_openqxd else "Lattice parameters",
    )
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
    lattice = Lattice(size or _size(p, files, cstar), cstar, boundary, further.final_links)
    if sea := sea_quarks(QuarkReader(p, lattice, groups, is_openqxd)):
        is_exponential = not is_openqxd and p.get("Lattice parameters", "isw", whole(), 0) != 0
        further = replace(further, isw=float(is_exponential))
    concerns = {ANYTHING, GAUGE_ACTION, QUARKS} if sea else {ANYTHING, GAUGE_ACTION}
    settings = frozenset(
        x for x in other_settings(p.sources, is_openqxd) if x.changes in concerns and not x.is_among(harmless)
    )
    further = replace(further, stated_settings=settings)
    return Physics(EnsembleDefinition(files.name, lattice, su3, u1, (), further), tuple(sea))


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


def _size(p: Parameters, files: RunFiles, cstar: int) -> Size:
    if p.entries(PROGRAM, "lattice"):
        t, x, y, z = p.several(PROGRAM, "lattice", whole(COUNT), 4)
        size, place = (t, x // 2 if cstar else x, y, z), p.entries(PROGRAM, "lattice")[0].place
    elif files.fields:
        path = files.fields[min(files.fields)][0]
        with path.open("rb") as file:
            t, x, y, z = (int.from_bytes(file.read(4), "little") for _ in range(4))
        size, place = (t, x, y, z), str(path)
    else:
        raise p.refuse("nothing tells the size of the lattice: add the run's log or a configuration")
    if SIZE.convert(size) is None or size[0] * size[1] * size[2] * size[3] > MAX_VOLUME:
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
