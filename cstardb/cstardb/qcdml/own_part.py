"""What cstardb puts under `additionalInfo`: the keys of the ensemble file, and what only an imported run tells."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cstardb.ensembles.file import SEA_KEYS
from cstardb.physics import SIMULATED_TERMS, Further
from cstardb.qcdml.elements import OWN, Builder, Element, Node, as_number, shown
from cstardb.text.value_checks import NUMBER

_TABLES = ("su3", "u1", "angles", "rational")
_TEXTS = ("name", "time_boundary", "power", "description", "owner", "reference")
_ALWAYS_LISTS = ("nu", "mu")
# The elements <parameter> and <factors> hold these.
_STATED_OTHERWISE = ("further", *SEA_KEYS)

_own = Builder(OWN)


class OwnPart(NamedTuple):
    tables: dict[str, Any]
    """As an ensemble file has them."""
    further: Further
    terms: Mapping[str, tuple[str, ...]]
    """Of the weight, by the name of the flavour."""


def as_element(part: OwnPart) -> Element:
    plain = {key: value for key, value in part.tables.items() if key not in ("flavour", "tags")}
    return _own(
        "ensemble",
        *_elements(plain),
        *(leaf for tag in part.tables.get("tags", ()) for leaf in _own.leaves(tag=tag)),
        *(
            _own("flavour", *_elements(flavour), factors=part.terms.get(flavour["name"]) or None)
            for flavour in part.tables.get("flavour", ())
        ),
        *(_own("parameter", name=name, numbers=numbers) for name, numbers in part.further.rows.items()),
    )


def _elements(table: Mapping[str, Any]) -> Iterator[Element]:
    for key, value in table.items():
        if key not in _STATED_OTHERWISE:
            yield from [_own(key, *_elements(value))] if key in _TABLES else _own.leaves(**{key: value})


def read_own_part(root: Node) -> OwnPart | None:
    extra = root.find("additionalInfo")
    if not (top := extra and Node(extra.path, extra.element, OWN).find("ensemble")):
        return None
    flavours = top.children("flavour")
    tables = _table(top, "flavour", "tag", "parameter") | {
        "flavour": [_table(flavour, "factors") for flavour in flavours],
        "tags": [tag.text for tag in top.children("tag")],
    }
    terms = {x["name"].text: _terms(factors) for x in flavours if (factors := x.find("factors"))}
    return OwnPart(tables, Further.of(dict(map(_parameter, top.children("parameter")))), terms)


def _table(node: Node, *skipped: str) -> dict[str, Any]:
    """The checks of an ensemble file judge its keys and values later."""
    table = {}
    for child in (x for x in node.children() if x.name not in skipped):
        if child.name in table:
            raise child.refuse(f"stands twice in <{node.name}>")
        is_table = child.name in _TABLES and node.name not in _TABLES
        table[child.name] = _table(child) if is_table else _value(child)
    return table


def _value(node: Node) -> Any:
    if node.name in _TEXTS:
        return node.text
    numbers = _numbers(node)
    return numbers[0] if len(numbers) == 1 and node.name not in _ALWAYS_LISTS else numbers


def _numbers(node: Node) -> list[float]:
    numbers = [x for word in node.text.split() if (x := as_number(word)) is not None]
    if len(numbers) != len(node.text.split()) or None in map(NUMBER.convert, numbers):
        raise node.refuse(f"must hold finite numbers, not {shown(node.text)}")
    return numbers


def _terms(node: Node) -> tuple[str, ...]:
    if not set(node.text.split()) <= set(SIMULATED_TERMS):
        raise node.refuse(f"may name {', '.join(SIMULATED_TERMS)}, not {shown(node.text)}")
    return tuple(dict.fromkeys(node.text.split()))


def _parameter(node: Node) -> tuple[str, tuple[float, ...]]:
    name, numbers = node["name"].text, tuple(map(float, _numbers(node["numbers"])))
    if Further.of({name: numbers}).unread:
        raise node.refuse(f"is none that cstardb knows: {shown(name)} with {len(numbers)} numbers")
    return name, numbers
