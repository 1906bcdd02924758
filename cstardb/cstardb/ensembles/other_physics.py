"""What was simulated beyond the theories that cstardb implements, and which jobs that rules out.

Each such setting is one of the simulation's further parameters, with a name like
`other quarks: [Smearing parameters] n_smear`. A value that is not a list of numbers ends the name.
"""

import re
import shlex
from collections.abc import Collection, Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

from cstardb.text.notation import and_more
from cstardb_compute.schema.physics import MEASURABLE

Further = Mapping[str, tuple[float, ...]]

QUARKS = "quarks"
"""Changes the Dirac operator, and leaves the gradient flow alone."""
GAUGE_ACTION = "gauge action"
"""Changes only how the fields are distributed."""
ANYTHING = "physics"
"""Changes the geometry, or nobody knows what it changes."""

UNCHECKED = "unchecked settings"
"""A further parameter without numbers: nobody has looked in the files of the runs for such settings."""

_NAME = re.compile(r"other ([a-z ]+): \[([^\]]*)\] (\S+)(?: = (.*))?")
_ANISOTROPY = re.compile(r"aniso|\bxi(_?[0g])?\b", re.IGNORECASE)
_HARMLESS = "declared harmless: "
_MOST_SHOWN = 8


class Setting(NamedTuple):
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


_EXPONENTIAL_CLOVER = Setting(QUARKS, "", "an exponential clover term", "(isw 1)")


def as_further(settings: Iterable[Setting]) -> dict[str, tuple[float, ...]]:
    further: dict[str, tuple[float, ...]] = {}
    for changes, section, key, value in settings:
        name = f"other {changes}: [{section}] {key}"
        further |= {f"{name} = {value}": ()} if isinstance(value, str) else {name: value}
    return further


def settings_of(further: Further) -> set[Setting]:
    """Without those that the user declared harmless."""
    matches = (match for name in further if (match := _NAME.fullmatch(name)))
    settings = {Setting(x[1], x[2], x[3], x[4] or further[x[0]]) for x in matches}
    harmless = harmless_names(further)
    return {setting for setting in settings if not setting.is_among(harmless)}


def unimplemented(further: Further) -> set[Setting]:
    """With the exponential clover term, which has a parameter of its own."""
    return settings_of(further) | ({_EXPONENTIAL_CLOVER} if any(further.get("isw", ())) else set())


def anisotropy(further: Further) -> set[Setting]:
    """The settings by which time has another lattice spacing than space."""
    return {x for x in in_the_way(further, "flow") if _ANISOTROPY.search(f"{x.section} {x.shown}")}


def how_to_check(name: str) -> str:
    """For an ensemble with UNCHECKED."""
    return (
        "its runs have not been checked for smearing and anisotropy. Import all of them again in one go. If they "
        f"have neither, you can instead undo the entry of `cstardb log {shlex.quote(name)}` that says so"
    )


def declared_harmless(names: Iterable[str]) -> dict[str, tuple[float, ...]]:
    """The further parameters that keep the user's word on these sections and keys."""
    return {_HARMLESS + name: () for name in names}


def harmless_names(further: Further) -> set[str]:
    return {name.removeprefix(_HARMLESS) for name in further if name.startswith(_HARMLESS)}


def in_the_way(further: Further, job: str) -> set[Setting]:
    """The settings that a job of this kind would get wrong."""
    relevant = {"flow": {ANYTHING}, "generate": {ANYTHING, QUARKS, GAUGE_ACTION}}.get(job, {ANYTHING, QUARKS})
    return {setting for setting in unimplemented(further) if setting.changes in relevant}


def boundaries_of(job: str) -> tuple[str, ...]:
    """The time boundaries that a job of this kind implements."""
    return ("periodic",) if job == "generate" else MEASURABLE


def has_no_job(time_boundary: str, further: Further, job: str) -> bool:
    return time_boundary not in boundaries_of(job) or bool(in_the_way(further, job))


def listed(settings: Iterable[Setting]) -> str:
    ordered = sorted({(setting.section, setting.shown) for setting in settings})
    sections = groupby(ordered[:_MOST_SHOWN], key=lambda pair: pair[0])
    text = " and ".join(f"[{title}] " * bool(title) + ", ".join(x for _, x in own) for title, own in sections)
    return f"{text} {and_more(len(ordered) - _MOST_SHOWN)}" if len(ordered) > _MOST_SHOWN else text
