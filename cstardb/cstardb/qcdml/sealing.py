"""Ends a document with a checksum, so that one that was edited, or is another ensemble's, is not written over."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from lxml import etree

from cstardb.qcdml.elements import OWN, Element

_DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
_LARGEST_BYTES = 1 << 24


@dataclass(frozen=True)
class Seal:
    owner: str
    """Tells the ensemble from all others, whatever it is called."""

    def text_of(self, root: Element) -> bytes:
        prefixes = {None: etree.QName(root).namespace, "cstardb": OWN}
        top = etree.Element(root.tag, nsmap=prefixes)  # type: ignore[arg-type]
        top.extend(root)
        body = _DECLARATION + etree.tostring(top, encoding="UTF-8", pretty_print=True)
        return body + self._comment(body)

    def is_on(self, path: Path) -> bool:
        data = path.read_bytes() if path.stat().st_size <= _LARGEST_BYTES else b""
        length = len(self._comment(b""))
        return data[-length:] == self._comment(data[:-length])

    def _comment(self, body: bytes) -> bytes:
        digest = hashlib.sha256(self.owner.encode() + body).hexdigest()[:16]
        return f"<!-- Written by cstardb, which replaces it only while it has the checksum {digest}. -->\n".encode()
