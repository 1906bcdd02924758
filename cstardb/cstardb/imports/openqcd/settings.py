"""Finds the settings in inputs and logs that cstardb does not implement.

It knows what openQCD 1.6 and 2.x, openQ*D and openQCD-FASTSUM read from their inputs and write to their logs.
"""

import re
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

from cstardb.ensembles.comparison import agree
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.log import PROGRAM, REMARK, UNTITLED
from cstardb.imports.openqcd.parameters import Entry, Parameters, Sections, real
from cstardb.physics import ANYTHING, GAUGE_ACTION, QUARKS, Setting
from cstardb.text.value_checks import Rule

FACTORS, FLOW, CORRELATORS = "factors", "flow", "correlators"
"""What a section changes if it belongs to a measurement."""

# For each section, without its number: what an unknown key in it may change, and the known keys.
_OF_OPENQCD = {
    "Lattice parameters": (ANYTHING, "beta c0 c1 kappa csw isw"),
    "Boundary conditions": (ANYTHING, "type phi phi' cG cG' cF cF' theta"),
    "Dirac operator": (QUARKS, "kappa mu csw isw"),
    "HMC parameters": (QUARKS, "actions npf mu nlv tau gamma eps iacc"),
    "SMD parameters": (QUARKS, "actions npf mu nlv gamma eps iacc"),
    "Action": (QUARKS, "action ipf im0 imu irat isp"),
    "Rational": (QUARKS, "degree range"),
    "Reweighting factor": (FACTORS, "rwfact im0 nsrc mu irp np isp"),
    "Wilson flow": (FLOW, "integrator eps nstep ntot dnms tm"),
    "Source fields": (CORRELATORS, "x0 nsrc"),
}
_ADDED_BY_OPENQXD = {
    "Boundary conditions": (ANYTHING, "cstar su3phi su3phi' u1phi u1phi' SFtype"),
    "SU(3) action": (ANYTHING, "beta c0 c1 cG cG' SFtype"),
    "U(1) action": (ANYTHING, "type alpha invqel lambda c0 c1 cG cG' SFtype"),
    "Field parameters": (ANYTHING, "gauge nfl"),
    "Gauge group": (ANYTHING, "gauge"),
    "Quark action": (QUARKS, "nfl"),
    "Flavour": (QUARKS, "kappa mu qhat su3csw u1csw cF cF' theta"),
    "Dirac operator": (QUARKS, "qhat su3csw u1csw cF cF' theta"),
    "HMC parameters": (QUARKS, "facc"),
    "Action": (QUARKS, "ifl"),
    "Rational": (QUARKS, "power mu delta A nu x"),
    "Reweighting factor": (FACTORS, "ifl"),
    "Correlators": (CORRELATORS, "nfl"),
    "Dressing factor": (CORRELATORS, "type"),
}
# Files, schedules, integrators and solvers. No key in them changes what is simulated or measured.
_HARMLESS_SECTION = re.compile(
    r"Run name|(Log |Log and data )?[dD]irector(y|ies)|Random number generator|Lattice sizes"
    r"|(Initial |Input |Output )?[cC]onfigurations?|Propagators|Observable(s| fields| parameters)"
    r"|MD trajectories|Update cycles|Trajectory length|MD integrator|Level|Force|Solver|Power method"
    r"|SAP\b.*|Deflation\b.*|.* changed"
)
_PHYSICS_WORD = re.compile(
    r"simulation of|smear|stout|anisotrop|twisted|clover|tadpole|improve|chemical|magnetic|electric|isospin"
    r"|boundar|topolog|theta|action|coupling|quark|fermion|adjoint|representation|SU\(\d+\)|U\(1\)",
    re.IGNORECASE,
)


SMEARING, ANISOTROPY = "Smearing parameters", "Anisotropy parameters"
"""The sections of openQCD-FASTSUM. It is known what they change, and which values change nothing."""

_SMEARING_KEYS = ("n_smear", "rho_t", "rho_s")
_SMEARED = {"fermion": QUARKS, "gauge": GAUGE_ACTION}
# Each is 1 on an isotropic lattice.
_ANISOTROPY_KEYS = (
    {"xi": ANYTHING}
    | dict.fromkeys(("use_tts", "us_gauge", "ut_gauge"), GAUGE_ACTION)
    | dict.fromkeys(("nu", "cR", "cT", "us_fermion", "ut_fermion"), QUARKS)
)
# Any addition to a release's name marks a changed program.
_KNOWN_VERSION = re.compile(r"(openQCD-?[12]|openQ[*x]D-?1)(\.\d+)+|openQCD-FASTSUM .*", re.IGNORECASE)
_SWITCHES = {"true": 1.0, "false": 0.0}
_NUMBER = Rule("a number", lambda word: _SWITCHES.get(word, real().convert(word)))
_LONGEST_TEXT = 200

_Key = tuple[str, str, str]
"""What it changes, its section and its key."""


def other_settings(sources: Sequence[Sections], is_openqxd: bool) -> set[Setting]:
    """One file is enough to state a setting: a changed program need not print all that it reads."""
    has_smearing = Parameters(sources).has(SMEARING)
    values: dict[_Key, list[tuple[float, ...] | str]] = defaultdict(list)
    for source in sources:
        for section, keys in source.entries.items():
            for key, entries in keys.items():
                for entry in entries:
                    if changes := _effect(section, key, entry, is_openqxd, has_smearing):
                        title = _storable(section).replace("]", ")")
                        values[changes, title, _storable(key)].append(_value(entry))
    return {Setting(*key, _joined(own)) for key, own in values.items()} | set(_of_fastsum(sources))


def unread_lines(logs: Sequence[Sections]) -> list[Entry]:
    """Those that stand alone in a header, and neither are known nor sound like physics."""
    return [x for x in Parameters(logs).entries(UNTITLED, REMARK) if not _PHYSICS_WORD.search(x.words[0])]


def _effect(section: str, key: str, entry: Entry, is_openqxd: bool, has_smearing: bool) -> str | None:
    if section == PROGRAM:
        return ANYTHING if key == "version" and not _KNOWN_VERSION.fullmatch(entry.words[0]) else None
    # The programs read nothing above the first title, and no key that starts like a row of dashes.
    if not section or not key[0].isalpha():
        return None
    if (section, key) == (UNTITLED, REMARK):
        return ANYTHING if _PHYSICS_WORD.search(entry.words[0]) else None
    if key in {SMEARING: (*_SMEARING_KEYS, *_SMEARED), ANISOTROPY: _ANISOTROPY_KEYS}.get(section, ()):
        return None
    # openQCD-FASTSUM repeats beside each action whether it is smeared.
    if key == "smear" and (has_smearing or entry.words == ("0",)):
        return None
    return _effect_of_key(section, key, is_openqxd)


def _effect_of_key(section: str, key: str, is_openqxd: bool) -> str | None:
    """What this key may change. None if the reader knows it, or if it cannot matter."""
    title, name = section.rstrip("0123456789").strip(), key.partition("[")[0]
    if _HARMLESS_SECTION.fullmatch(title):
        return None
    tables = (_OF_OPENQCD, _ADDED_BY_OPENQXD) if is_openqxd else (_OF_OPENQCD,)
    known = [table[title] for table in tables if title in table]
    if any(name in keys.split() for _, keys in known):
        return None
    return known[0][0] if known else ANYTHING


def _value(entry: Entry) -> tuple[float, ...] | str:
    numbers = [number for word in entry.words if (number := _NUMBER.convert(word)) is not None]
    return tuple(numbers) if len(numbers) == len(entry.words) else _storable(" ".join(entry.words))


def _joined(values: list[tuple[float, ...] | str]) -> tuple[float, ...] | str:
    """A log may round a number, or print a word for it. That is no contradiction, so all versions are kept."""
    if all(agree(values[0], value) for value in values):
        return values[0]
    return _storable(
        " or ".join(sorted({x if isinstance(x, str) else " ".join(map(str, x)) for x in values}))
    )


def _storable(text: str) -> str:
    text = text if text.isprintable() else ascii(text)
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…{zlib.crc32(text.encode()):08x}"


def _of_fastsum(sources: Sequence[Sections]) -> Iterator[Setting]:
    stated: dict[_Key, tuple[float, Sections]] = {}
    for source in sources:
        for key, value in _in_effect(Parameters([source])):
            first, origin = stated.setdefault(key, (value, source))
            if not agree(first, value):
                raise CstardbError(
                    f"{key[2]} of [{key[1]}] comes to {first:g} for the {key[0]} in {origin.path}, "
                    f"but to {value:g} in {source.path}"
                )
    for (changes, section, name), (value, _) in stated.items():
        if value != (1 if section == ANISOTROPY else 0):
            yield Setting(changes, section, name, (value,))


def _in_effect(p: Parameters) -> Iterator[tuple[_Key, float]]:
    """Smearing that is switched off in any way comes to zeros."""
    for key, changes in _ANISOTROPY_KEYS.items():
        if p.entries(ANISOTROPY, key):
            yield (changes, ANISOTROPY, key), p.get(ANISOTROPY, key, _NUMBER)
    values = {key: p.get(SMEARING, key, _NUMBER) for key in _SMEARING_KEYS if p.entries(SMEARING, key)}
    is_on = values.get("n_smear", 1) and (values.get("rho_t", 1) or values.get("rho_s", 1))
    for switch, changes in _SMEARED.items():
        is_smeared = is_on and p.get(SMEARING, switch, _NUMBER, 1)
        yield from (((changes, SMEARING, key), value if is_smeared else 0.0) for key, value in values.items())
