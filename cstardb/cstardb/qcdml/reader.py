"""Reads the document of an ensemble, so that it can go through the checks of an ensemble file."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from cstardb.ensembles.file import from_tables
from cstardb.errors import CstardbError
from cstardb.physics import EnsembleDefinition, Further
from cstardb.qcdml.elements import ENSEMBLE, Node, parse, shown
from cstardb.qcdml.own_part import OwnPart, read_own_part
from cstardb.qcdml.physics_reader import CHARGED, EXPONENTIAL, Physics, annotated, annotations, assignment
from cstardb.text.value_checks import PROSE

IMPORTED_WEIGHTS = "weights.imported"
"""The parameter of the algorithm which says that the weights came whole, without their recipe."""


def read_document(
    path: Path, data: bytes, name: str | None, flavours: Sequence[str], qhats: Sequence[int]
) -> EnsembleDefinition:
    """The last three are the user's word."""
    root = _root(path, data)
    physics, own = Physics(root["physics"]), read_own_part(root)
    tables, quarks = physics.tables(), physics.quarks
    for option, given in (("--flavours", flavours), ("--qhat", qhats)):
        if given and len(given) != len(quarks):
            raise CstardbError(
                f"{path}: {option} must give {len(quarks)} values, one for each quark action, not {len(given)}"
            )
    is_foreign = own is None
    if own:
        tables, warnings = _joined(path, tables, own.tables), list[str]()
    else:
        own, warnings = _foreign(root, physics, tables, name, flavours)
    terms = {}
    for position, (quark, table) in enumerate(zip(quarks, tables["flavour"], strict=True)):
        own_terms = own.terms.get(table.get("name"), ())
        table |= {"name": flavours[position]} if flavours else {}
        terms[table.get("name")] = own_terms
        _settle_charge(quark, table, qhats[position] if qhats else None)
    tables |= {} if name is None else {"name": name}
    further = _with_clover(path, quarks, own.further)
    if _lacks_weights(root, is_foreign):
        further = replace(further, needs_reweighting=True)
    definition, stated = from_tables(path, tables), further.rows
    for parameter, numbers in definition.further.rows.items():
        if stated.get(parameter, numbers) != numbers:
            raise CstardbError(f"{path}: it gives {parameter} twice, with different values")
    return replace(
        definition,
        further=further | definition.further,
        terms=terms,
        warnings=tuple(f"{path}: {x}" for x in warnings),
        is_foreign=is_foreign,
    )


def _root(path: Path, data: bytes) -> Node:
    root = parse(path, data)
    tag = str(root.element.tag)
    if tag == f"{{{ENSEMBLE}}}markovChain":
        return root
    if tag.endswith("gaugeConfiguration"):
        cause = "it is the QCDml document of a configuration; give that of the ensemble, whose root is <markovChain>"
    elif version := re.fullmatch(r"\{http://www\.lqcd\.org/ildg/QCDml/ensemble([0-9.]+)\}markovChain", tag):
        cause = f"it is QCDml {version[1]}, and cstardb reads only version 2.0; describe the ensemble in TOML"
    else:
        cause = (
            f"it is XML with the root {shown(tag)}; QCDml 2.0 has <markovChain> in the namespace {ENSEMBLE}"
        )
    raise CstardbError(f"{path}: {cause}")


def _joined(path: Path, stated: dict[str, Any], own: dict[str, Any], owner: str = "") -> dict[str, Any]:
    """If someone has edited one of the two, nobody knows which is right."""

    def conflict(what: str, first: object, second: object) -> CstardbError:
        return CstardbError(
            f"{path}: {what}{owner} is {first} in <physics>, but {second} in <additionalInfo>; make them agree"
        )

    if ("u1" in stated) != ("u1" in own):
        raise conflict("U(1)", *("present" if "u1" in x else "absent" for x in (stated, own)))
    joined = stated | own
    for key in (key for key in stated if key in own):
        if key == "flavour":
            if len(stated[key]) != len(own[key]):
                raise conflict("the number of flavours", len(stated[key]), len(own[key]))
            pairs = enumerate(zip(stated[key], own[key], strict=True), 1)
            joined[key] = [_joined(path, *pair, f" of flavour no. {n}") for n, pair in pairs]
        elif isinstance(stated[key], dict):
            joined[key] = _joined(path, stated[key], own[key], f" of {key}")
        elif stated[key] != own[key]:
            raise conflict(key, stated[key], own[key])
    return joined


def _foreign(
    root: Node, physics: Physics, tables: dict[str, Any], name: str | None, flavours: Sequence[str]
) -> tuple[OwnPart, list[str]]:
    """Fills in what another program's document leaves to annotations, and says what stays open."""
    boundary, warnings = tables["time_boundary"], list(physics.notes)
    if "SF" in boundary:
        raise physics.gluon.refuse(
            "may have Schrödinger functional boundaries, but QCDml does not state their fields; "
            "describe the ensemble in TOML"
        )
    if name is None:
        tables["name"] = unquote(root["markovChainURI"].text.rstrip("/").rpartition("/")[2])
    management = root.find("management")
    if (reference := management and management.find("reference")) and PROSE.convert(reference.text):
        tables["reference"] = reference.text
    is_open = boundary == "open"
    for action, group in ((physics.gluon, "su3"), (physics.photon, "u1")):
        warnings += _from_annotations(action, tables[group], ["cG"] if is_open else []) if action else ()
    for position, (quark, table) in enumerate(zip(physics.quarks, tables["flavour"], strict=True)):
        table["name"], keys = f"f{position}", ["qhat", "csw_u1"] if quark.name == CHARGED else []
        warnings += _from_annotations(quark, table, ["cF", *keys] if is_open else keys)
    if is_open and any("cF" not in table for table in tables["flavour"]):
        warnings.append(
            "it does not state the boundary coefficient cF; `cstardb ensemble amend` can add that"
        )
    if physics.quarks and not flavours:
        named = ", ".join(f"{x['name']} (kappa {x['kappa']})" for x in tables["flavour"])
        warnings.append(
            f"QCDml does not name flavours, so they are {named}, and mesons take them as u, d, s and c by "
            "their charges and masses; --flavours names them, and `cstardb flavour rename` later"
        )
    return OwnPart({}, Further(), {}), warnings


def _from_annotations(action: Node, table: dict[str, Any], keys: list[str]) -> Iterator[str]:
    """Gives a warning for each annotation that says more."""
    found = {key: x for key in keys if key not in table and (x := annotated(action, key)) is not None}
    table |= found
    for text in annotations(action):
        rest = text
        for key in found:
            rest = assignment(key).sub("", rest)
        if rest.strip(" \t\n,;."):
            yield f"check that the annotation in <{action.name}> changes nothing: {shown(text)}"


def _settle_charge(quark: Node, table: dict[str, Any], given: int | None) -> None:
    if quark.name != CHARGED:
        if given:
            raise quark.refuse(f"is neutral, so its --qhat must be 0, not {given}")
        return
    coupling, qhat = quark["couplingToPhoton"], table.get("qhat", given)
    if qhat is None:
        raise quark.refuse(
            "gives only the sign of its charge, which is qhat/invqel. Give each quark action's qhat in order, "
            "as in `--qhat 4,-2`, or begin it with <annotation>qhat = 4</annotation>"
        )
    if given not in (None, qhat):
        raise quark.refuse(f"states qhat = {qhat}, but --qhat gives {given}")
    charge = coupling["charge"].text
    if isinstance(qhat, list) or not qhat or charge != ("positive" if qhat > 0 else "negative"):
        raise quark.refuse(f"has the charge {shown(charge)}, which does not fit qhat = {qhat}")
    table["qhat"] = qhat
    if coupling["cSW"].number != 1:
        raise coupling["cSW"].refuse(
            "of the photon must be 1 in QCDml; an annotation `csw_u1 = …` gives another"
        )
    table.setdefault("csw_u1", 1.0)


def _with_clover(path: Path, quarks: list[Node], further: Further) -> Further:
    kinds = {quark.name == EXPONENTIAL for quark in quarks}
    if further.isw is not None:
        kinds.add(bool(further.isw))
    if len(kinds) > 1:
        raise CstardbError(
            f"{path}: it mixes exponential and ordinary clover terms, and cstardb has one for all"
        )
    return Further(isw=1.0) | further if True in kinds else further


def _lacks_weights(root: Node, is_foreign: bool) -> bool:
    algorithm = root["algorithm"]
    needed, parameters = algorithm["reweightingNeeded"], algorithm.find("parameters")
    if needed.text not in ("true", "false", "1", "0"):
        raise needed.refuse(f"must be true or false, not {shown(needed.text)}")
    names = [x.text for own in parameters.children() for x in own.children("name")] if parameters else []
    # A document of ours may have been edited to call for a reweighting that its own part knows nothing of.
    is_explained = not is_foreign and any(x.startswith("quark") for x in names)
    return needed.text in ("true", "1") and (not is_explained or IMPORTED_WEIGHTS in names)
