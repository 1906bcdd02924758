"""Writes a definition as an ensemble file."""

import json
from collections.abc import Mapping
from typing import Any, get_args

import msgspec

from cstardb.ensembles.file import EnsembleDefinition, FlavourDefinition, boundary_angles
from cstardb_compute.schema.reweight import FactorKind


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
    tables = [
        _table(f"[{name}]", own) for name, own in (definition.actions | {"angles": angles}).items() if own
    ]
    unsaid = "".join(
        f"# This file cannot state the factor {term} of {flavour}. "
        "`ensemble amend` keeps it, but a new ensemble would lack it.\n"
        for flavour, terms in definition.terms.items()
        for term in terms
        if term not in get_args(FactorKind)
    )
    return "\n".join([unsaid + _table("", top).lstrip(), *tables, *map(_flavour, definition.flavours)])


def _flavour(flavour: FlavourDefinition) -> str:
    own = {"name": flavour.name, "multiplicity": flavour.multiplicity, "kappa": flavour.kappa}
    text = _table("[[flavour]]", own | msgspec.to_builtins(flavour.dirac))
    if (rational := flavour.rational) is None:
        return text
    given = {"A": x.amplitude, "nu": x.nu, "mu": x.mu} if (x := rational.given) else {}
    outline = {"power": str(rational.power), "degree": rational.degree, "range": rational.range}
    return text + _table("[flavour.rational]", outline | given)


def _table(heading: str, values: Mapping[str, Any]) -> str:
    """JSON spells numbers, lists and printable texts as TOML does."""
    return f"{heading}\n" + "".join(
        f"{key} = {json.dumps(x, ensure_ascii=False)}\n" for key, x in values.items()
    )
