"""Builds elements, and reads them with messages that name the file, the line and the element."""

import re
from dataclasses import dataclass
from pathlib import Path

from lxml import etree

from cstardb.errors import CstardbError

Element = etree._Element

ENSEMBLE = "http://www.lqcd.org/ildg/QCDml/ensemble2.0"
CONFIGURATION = "http://www.lqcd.org/ildg/QCDml/config2.0"
OWN = "urn:cstardb:qcdml:1"

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
NUMBER_PATTERN = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_LONGEST_SHOWN = 80


@dataclass(frozen=True)
class Builder:
    namespace: str

    def __call__(self, name: str, /, *children: Element | None, **leaves: object) -> Element:
        """The children come first, and then an element for each keyword. Whatever is None is left out."""
        element = etree.Element(f"{{{self.namespace}}}{name}")
        element.extend(child for child in (*children, *self.leaves(**leaves)) if child is not None)
        return element

    def leaves(self, **values: object) -> list[Element]:
        """An element as a value stands for itself."""
        made = []
        for name, value in values.items():
            if isinstance(value, Element):
                made.append(value)
            elif value is not None:
                made.append(self(name))
                made[-1].text = _NOT_IN_XML.sub(" ", _spelled(value))
        return made


def _spelled(value: object) -> str:
    """Python prints a number with all its digits, so it is read back to the last bit."""
    if isinstance(value, list | tuple):
        return " ".join(map(_spelled, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def as_number(word: str) -> int | float | None:
    if _WHOLE.fullmatch(word):
        return int(word)
    return float(word) if re.fullmatch(NUMBER_PATTERN, word) else None


def shown(text: str) -> str:
    text = " ".join(text.split())
    return repr(text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…")


@dataclass(frozen=True)
class Node:
    path: Path
    element: Element
    namespace: str = ENSEMBLE

    @property
    def name(self) -> str:
        """An element of another namespace keeps that in its name, and so is never taken for a known one."""
        return str(self.element.tag).removeprefix(f"{{{self.namespace}}}")

    @property
    def text(self) -> str:
        if self.children():
            raise self.refuse("must hold a value, and no other elements")
        return str(self.element.xpath("string()")).strip()

    @property
    def number(self) -> int | float:
        if (number := as_number(self.text)) is None:
            raise self.refuse(f"must be a number such as 4 or 0.135, not {shown(self.text)}")
        return number

    def children(self, name: str | None = None) -> list["Node"]:
        nodes = (Node(self.path, x, self.namespace) for x in self.element if isinstance(x.tag, str))
        return [node for node in nodes if name in (None, node.name)]

    def find(self, name: str) -> "Node | None":
        found = self.children(name)
        if len(found) > 1:
            raise found[1].refuse(f"stands twice in <{self.name}>")
        return found[0] if found else None

    def __getitem__(self, name: str) -> "Node":
        if (found := self.find(name)) is None:
            raise self.refuse(f"lacks <{name}>")
        return found

    def require_only(self, *names: str) -> None:
        """What is not understood may change the physics."""
        for child in self.children():
            if child.name not in ("annotation", *names):
                raise child.refuse(f"in <{self.name}> is nothing that cstardb supports")

    def refuse(self, cause: str) -> CstardbError:
        return CstardbError(f"{self.path}: line {self.element.sourceline}: <{self.name}> {cause}")


def parse(path: Path, data: bytes) -> Node:
    """Documents come from other people, so neither entities nor DTDs nor the network are read."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True)
    try:
        root = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        raise CstardbError(f"{path}: it is not well-formed XML: {' '.join(error.msg.split())}") from None
    if root.getroottree().docinfo.doctype:
        raise CstardbError(f"{path}: it has a DOCTYPE, and neither DTDs nor entities are read")
    return Node(path, root)


def as_document(root: Element) -> bytes:
    top = etree.Element(root.tag, nsmap={None: etree.QName(root).namespace, "cstardb": OWN})  # type: ignore[arg-type]
    top.extend(root)
    declaration = b'<?xml version="1.0" encoding="UTF-8"?>\n'
    return declaration + etree.tostring(top, encoding="UTF-8", pretty_print=True)
