"""What each factor of an ms1 file estimates, and which term of which flavour's weight it fills."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from cstardb.ensembles.comparison import ROUNDED_COEFFICIENTS, agree
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.measurements.ms1 import FactorFile
from cstardb.imports.openqcd.parameters import Parameters, whole
from cstardb.imports.openqcd.quarks import INDEX, TWIST, Quark, QuarkReader
from cstardb.imports.openqcd.sea import net_twists
from cstardb.physics import RationalDefinition, Sea, Twist
from cstardb.text.value_checks import COUNT, TEXT

TERMS = dict.fromkeys(("RWTM1", "RWTM1_EO", "RWTM2", "RWTM2_EO"), "RWTM") | {"RWRTM": "RWRTM", "RWRAT": "rat"}
"""By type. An imported RWRAT and a computed `rat` are one term, so only one of them enters."""

_LARGEST_PRODUCT = 4


@dataclass(frozen=True)
class FactorType:
    name: str
    quark: Quark
    twists: tuple[Twist, ...] = ()
    approximations: tuple[RationalDefinition, ...] = ()
    """R̃ comes last."""


class SeaFlavour(NamedTuple):
    name: str
    quark: Quark
    multiplicity: int
    rational: RationalDefinition | None
    sea: Sea


class Share(NamedTuple):
    """The factors, by their places in the file, whose product fills one term."""

    flavour: str
    term: str
    kind: str
    places: tuple[int, ...]
    rational: RationalDefinition | None = None
    """R̃, for a flavour that was simulated with a twisted approximation."""


def read_types(reader: QuarkReader, file: FactorFile) -> list[FactorType | None]:
    """None for a type that is not known."""
    p, count = reader.parameters, len(file.logarithms)
    # An input that a log overrules may have gained or lost factors since.
    leading = Parameters(p.sources)
    leading = leading if leading.has("Reweighting factor 0") else p
    stated = leading.get("Configurations", "nrw", whole(), None)
    if stated is None and leading.has(f"Reweighting factor {count}"):
        raise p.refuse(f"more factors are described than the {count} that {file.path} holds")
    if stated not in (None, count):
        raise p.refuse(f"nrw is {stated}, but {file.path} holds {count} factors")
    types: list[FactorType | None] = []
    for place, values in enumerate(file.logarithms):
        section = f"Reweighting factor {place}"
        if (name := p.get(section, "rwfact", TEXT)) not in TERMS:
            types.append(None)
            continue
        quark, parts = reader.quark(reader.index(section)), 1
        if TERMS[name] == "RWTM":
            masses, is_even_odd = p.several(section, "mu", TWIST), name.endswith("_EO")
            powers = {1: -2, math.sqrt(2): 1} if "TM2" in name else {1: -1}
            twists = tuple(Twist(is_even_odd, scale * masses[-1], power) for scale, power in powers.items())
            types.append(FactorType(name, quark, twists))
            parts = len(masses)
        else:
            indices = p.several(section, "irp", INDEX, 2 if name == "RWRTM" else 1)
            types.append(FactorType(name, quark, (), tuple(map(reader.approximation, indices))))
            if name == "RWRTM":
                parts = (
                    len(p.several(section, "np", whole(COUNT)))
                    if p.entries(section, "np")
                    else values.shape[1]
                )
        if (shape := (parts, p.get(section, "nsrc", whole(COUNT), values.shape[2]))) != values.shape[1:]:
            raise p.refuse(
                f"[{section}] has {shape[0]} parts of {shape[1]} sources, "
                f"but in {file.path} it has {values.shape[1]} of {values.shape[2]}"
            )
    return types


def share_out(types: Sequence[FactorType | None], flavours: Sequence[SeaFlavour], copies: int) -> list[Share]:
    """Only factors that undo exactly what was simulated belong to the ensemble. None is used twice."""
    free, shares = {place: x for place, x in enumerate(types) if x}, []
    for flavour in flavours:
        own = {place: x for place, x in free.items() if x.quark.matches(flavour.quark)}
        for share in (*_twisted_masses(own, flavour), *_rationals(own, flavour, copies)):
            shares.append(share)
            for place in share.places:
                del free[place]
    return shares


def named_shares(text: str, file: FactorFile, flavours: Sequence[SeaFlavour]) -> list[Share]:
    """From `--factors`, which is taken on trust."""
    words, names = [word.strip() for word in text.split(",")], [flavour.name for flavour in flavours]
    if len(words) != len(file.logarithms):
        raise CstardbError(
            f"--factors names {len(words)}, but {file.path} holds {len(file.logarithms)} factors"
        )
    groups: dict[tuple[str, str], dict[int, str]] = {}
    for place, word in enumerate(words):
        kind, _, flavour = word.partition(":")
        if kind in TERMS and flavour in names:
            groups.setdefault((flavour, TERMS[kind]), {})[place] = kind
        elif word != "-":
            raise CstardbError(
                f"cannot read {word!r} of --factors: write TYPE:FLAVOUR, or - to leave one out. "
                f"The types are {', '.join(TERMS)}, and the flavours {', '.join(names) or 'none'}"
            )
    return [Share(*key, "+".join(dict.fromkeys(own.values())), tuple(own)) for key, own in groups.items()]


def _same_coefficients(first: RationalDefinition, second: RationalDefinition) -> bool:
    """As far as both are known."""
    if not (first.given and second.given):
        return True
    ours, theirs = ((x.amplitude, *sorted(x.nu), *sorted(x.mu)) for x in (first.given, second.given))
    return agree(ours, theirs, ROUNDED_COEFFICIENTS)


def _twisted_masses(own: dict[int, FactorType], flavour: SeaFlavour) -> Iterator[Share]:
    candidates = [place for place, x in own.items() if x.twists]
    for size in range(1, _LARGEST_PRODUCT + 1) if flavour.sea.twists else ():
        for places in combinations(candidates, size):
            if not net_twists([*flavour.sea.twists, *(twist for n in places for twist in own[n].twists)]):
                yield Share(
                    flavour.name, "RWTM", "+".join(dict.fromkeys(own[n].name for n in places)), places
                )
                return


def _rationals(own: dict[int, FactorType], flavour: SeaFlavour, copies: int) -> Iterator[Share]:
    twisted = flavour.sea.twisted_rational.outline if flavour.sea.twisted_rational else ()
    plain = flavour.rational
    if twisted and plain is None:
        # The first measurement settles which approximation takes the place of the twisted one.
        ends = [
            x.approximations
            for x in own.values()
            if x.name == "RWRTM" and agree(x.approximations[0].outline, twisted)
        ]
        ends += [x.approximations for x in own.values() if x.name == "RWRAT"]
        fitting = (x[-1] for x in ends if not x[-1].twist and agree(x[-1].outline[1:3], twisted[1:3]))
        plain = next(fitting, None)
    if plain is None:
        return
    needed, outline = flavour.multiplicity / (-2 * copies * plain.power), plain.outline
    for kind, outlines in (("RWRTM", (twisted, outline)), ("RWRAT", (outline,))):
        places = [n for n, x in own.items() if agree(tuple(a.outline for a in x.approximations), outlines)]
        places = [n for n in places if _same_coefficients(own[n].approximations[-1], plain)]
        if needed.denominator == 1 and len(places) >= needed:
            yield Share(flavour.name, TERMS[kind], kind, tuple(places[: int(needed)]), plain)
