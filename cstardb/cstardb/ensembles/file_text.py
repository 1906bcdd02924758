"""Writes a definition as an ensemble file, which reads back as the whole definition."""

import json
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import msgspec

from cstardb.ensembles.file import EnsembleDefinition, FlavourDefinition, boundary_angles, has_own_key
from cstardb.ensembles.theory.further import SIMULATED_TERMS, SeaDetails


def as_toml(definition: EnsembleDefinition) -> str:
    lattice = definition.lattice
    top = {
        "name": definition.name,
        "size": lattice.size,
        "cstar": lattice.cstar,
        "time_boundary": lattice.time_boundary,
    }
    names = () if lattice.cstar else boundary_angles(lattice.time_boundary, definition.groups)
    angles = {
        name.replace("'", "_final"): numbers if "su3" in name else numbers[0]
        for name in names
        if (numbers := definition.further.get(name))
    }
    further = {
        name: x[0] if len(x) == 1 else x for name, x in definition.further.items() if not has_own_key(name)
    }
    named = definition.actions | {"angles": angles, "further": further}
    tables = [_table(f"[{name}]", own) for name, own in named.items() if own]
    flavours = (
        _flavour(x, SeaDetails.of(definition.further, position), definition.terms.get(x.name, ()))
        for position, x in enumerate(definition.flavours)
    )
    return "\n".join([_table("", top).lstrip(), *tables, *flavours])


def _flavour(flavour: FlavourDefinition, details: SeaDetails, terms: tuple[str, ...]) -> str:
    own = {"name": flavour.name, "multiplicity": flavour.multiplicity, "kappa": flavour.kappa}
    own |= msgspec.to_builtins(flavour.dirac) | _sea_keys(details)
    implied = {*details.terms(), *["rat"] * bool(flavour.rational)}
    if factors := [term for term in terms if term in SIMULATED_TERMS and term not in implied]:
        own["factors"] = factors
    text = _table("[[flavour]]", own)
    if (rational := flavour.rational) is None:
        return text
    given = {"A": x.amplitude, "nu": x.nu, "mu": x.mu} if (x := rational.given) else {}
    outline = {"power": str(rational.power), "degree": rational.degree, "range": rational.range}
    return text + _table("[flavour.rational]", outline | given)


def _sea_keys(details: SeaDetails) -> dict[str, Any]:
    keys: dict[str, Any] = {"cF_final": details.boundary_terms[1]} if details.boundary_terms[1:] else {}
    if details.is_stated:
        keys["twisted_masses"] = [
            {"mu": mu, "even_odd": is_eo, "power": n} for is_eo, mu, n in details.twists
        ]
    if details.twisted_rational:
        mu, power, degree, *limits = details.twisted_rational
        fraction = str(Fraction(power).limit_denominator())
        keys["twisted_rational"] = {"mu": mu, "power": fraction, "degree": int(degree), "range": limits}
    return keys


def _table(heading: str, values: Mapping[str, Any]) -> str:
    return f"{heading}\n" + "".join(f"{_pair(key, x)}\n" for key, x in values.items())


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _spelled(key)} = {_spelled(value)}"


def _spelled(value: Any) -> str:
    """JSON spells numbers and printable texts as TOML does."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_pair(*item) for item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spelled, value))}]"
    return json.dumps(value, ensure_ascii=False)
