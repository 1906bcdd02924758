"""Finds the settings in inputs and logs that cstardb does not implement."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

from cstardb.ensembles.comparison import agree
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.log import PROGRAM, REMARK, UNTITLED
from cstardb.imports.openqcd.parameters import Entry, Parameters, Sections, real
from cstardb.imports.openqcd.programs import is_known
from cstardb.imports.openqcd.vocabulary import effect_of, speaks_of_physics
from cstardb.physics import ANYTHING, GAUGE_ACTION, QUARKS, Setting
from cstardb.text.value_checks import Rule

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
    return [x for x in Parameters(logs).entries(UNTITLED, REMARK) if not speaks_of_physics(x.words[0])]


def _effect(section: str, key: str, entry: Entry, is_openqxd: bool, has_smearing: bool) -> str | None:
    if section == PROGRAM:
        return ANYTHING if key == "version" and not is_known(entry.words[0]) else None
    # The programs read nothing above the first title, and no key that starts like a row of dashes.
    if not section or not key[0].isalpha():
        return None
    if (section, key) == (UNTITLED, REMARK):
        return ANYTHING if speaks_of_physics(entry.words[0]) else None
    if key in {SMEARING: (*_SMEARING_KEYS, *_SMEARED), ANISOTROPY: _ANISOTROPY_KEYS}.get(section, ()):
        return None
    # openQCD-FASTSUM repeats beside each action whether it is smeared.
    if key == "smear" and (has_smearing or entry.words == ("0",)):
        return None
    return effect_of(section, key, is_openqxd)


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
