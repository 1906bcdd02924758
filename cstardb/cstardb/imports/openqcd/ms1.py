"""`<run>.ms1.dat`: reweighting factors from single sources, and the terms of the weight that they fill.

It has the layout of openQCD 1.6, which is also that of openQ*D, or that of 2.x.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cstardb.ensembles.comparison import ROUNDED_COEFFICIENTS, Quark, agree
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.openqcd.parameters import Parameters, whole
from cstardb.imports.openqcd.physics import INDEX, TWIST, QuarkReader, net_twists
from cstardb.imports.openqcd.records import BinaryFile, Field, Records
from cstardb.physics import RationalDefinition, Sea, Twist
from cstardb.text.value_checks import COUNT, TEXT

TERMS = dict.fromkeys(("RWTM1", "RWTM1_EO", "RWTM2", "RWTM2_EO"), "RWTM") | {"RWRTM": "RWRTM", "RWRAT": "rat"}
"""By type. An imported RWRAT and a computed `rat` are one term, so only one of them enters."""

_LARGEST_PRODUCT = 4


@dataclass(frozen=True)
class FactorFile:
    path: Path
    numbers: list[int]
    logarithms: list[NDArray[np.float64]]
    """For each factor, [configuration][part][source]. A source estimates its part as exp of this."""


def read_factors(file: BinaryFile) -> FactorFile:
    first = file.count("the number of factors", file.header("i")[0], 2 * limits.FACTORS)
    # In 2.x the count is doubled, and a zero ends the header where 1.6 would have a positive count.
    if first % 2 == 0 and file.data[4 * (first + 1) : 4 * (first + 2)] == bytes(4):
        shapes = _shapes(file, first // 2)
        file.header("i")
        records, exponents = _records_of_2x(file, shapes)
    else:
        shapes = _shapes(file, first)
        fields: list[Field] = [
            (str(r), "<f8", (parts, 2, sources)) for r, (parts, sources) in enumerate(shapes)
        ]
        records = file.records(fields, "configuration")
        exponents = [records[name][:, :, 1] for name, _, _ in fields]
    return FactorFile(file.path, records["label"].tolist(), [-values for values in exponents])


def _shapes(file: BinaryFile, count: int) -> list[tuple[int, int]]:
    parts, sources = file.header(f"{count}i"), file.header(f"{count}i")
    return [
        (file.count("nfct", nfct, limits.FACTOR_PARTS), file.count("nsrc", nsrc, limits.SOURCES))
        for nfct, nsrc in zip(parts, sources, strict=True)
    ]


def _array_header(parts: int, sources: int) -> tuple[int, ...]:
    return 2, parts, 2 * sources, 8


def _records_of_2x(
    file: BinaryFile, shapes: list[tuple[int, int]]
) -> tuple[Records, list[NDArray[np.float64]]]:
    arrays = {f"{name} {r}": shape for r, shape in enumerate(shapes) for name in ("sqn", "lnr")}
    fields: list[Field] = []
    for name, shape in arrays.items():
        fields += [(f"shape of {name}", "<i4", (4,)), (name, "<f8", (*shape, 2))]
    records = file.records(fields, "configuration")
    for name, shape in arrays.items():
        if (is_wrong := (records[f"shape of {name}"] != _array_header(*shape)).any(axis=1)).any():
            raise file.refuse(
                f"the record of configuration {records['label'][is_wrong][0]} has other counts than the header"
            )
    # Each number comes as a high and a low part.
    return records, [records[f"lnr {r}"].sum(axis=-1) for r in range(len(shapes))]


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
