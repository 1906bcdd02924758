"""Parses XML from other people."""

from lxml import etree


def parse(data: bytes) -> etree._Element:
    """Without entities, DTDs or the network. Raises a ValueError with the cause."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True)
    try:
        root = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        raise ValueError(f"it is not well-formed XML: {error.msg}") from None
    if root.getroottree().docinfo.doctype:
        raise ValueError("it has a DOCTYPE, and neither DTDs nor entities are read")
    return root
