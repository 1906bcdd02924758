"""The sea quarks that a simulation's actions stand for, and the twisted masses that its weights must undo."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from cstardb.imports.openqcd.log import PROGRAM
from cstardb.imports.openqcd.parameters import keyword
from cstardb.imports.openqcd.quarks import INDEX, TWIST, Quark, QuarkReader
from cstardb.physics import RationalDefinition, Sea, Twist
from cstardb_compute.schema.physics import Lattice

_GAUGE = ("ACG", "ACG_SU3", "ACG_U1")
_TWISTED = ("ACF_TM1", "ACF_TM1_EO", "ACF_TM1_EO_SDET", "ACF_TM2", "ACF_TM2_EO")
_ACTION = keyword({name: name for name in (*_GAUGE, *_TWISTED, "ACF_RAT", "ACF_RAT_SDET")})
# People type √2·μ with a few digits.
_SAME_TWIST = 1e-3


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
        terms = () if lattice.time_boundary == "periodic" else self.quark.boundary_terms or None
        return Sea(True, self.twists, None if self.rational else self.approximation, terms)


def read_actions(reader: QuarkReader) -> dict[str, str]:
    """The kind of each action, by its section. The programs for pure gauge theory have no list."""
    p = reader.parameters
    # The input of such a program is often made from one with quarks, and keeps sections that are not read.
    is_quenched = p.has("MD integrator") and not p.entries("HMC parameters", "actions")
    if is_quenched or p.entries(PROGRAM, "without quarks"):
        return {}
    has_quarks = p.has("Flavour 0") or p.entries("Lattice parameters", "kappa") or p.has("Action 1")
    if not (has_quarks or p.entries("HMC parameters", "actions")):
        return {}
    sections = [f"Action {index}" for index in p.several("HMC parameters", "actions", INDEX)]
    return {section: p.get(section, "action", _ACTION) for section in sections}


def sea_quarks(reader: QuarkReader) -> list[SeaQuarks]:
    """In the order of the parameter sets. One that is simulated in two ways gives two flavours."""
    actions: dict[int, dict[str, str]] = defaultdict(dict)
    for section, kind in read_actions(reader).items():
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
