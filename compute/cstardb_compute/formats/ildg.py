"""The ILDG format: LIME records, of which some hold the links and others describe them."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

from cstardb_compute.errors import FileFault, NoGaugeField
from cstardb_compute.formats import lime
from cstardb_compute.formats.checksums import PosixChecksum, ScidacChecksum
from cstardb_compute.formats.layout import Label, Layout, Measures
from cstardb_compute.formats.links import SU3, U1, Block, Links, Section, sections
from cstardb_compute.formats.site_order import (
    SiteOrder,
    count_or_none,
    real_number,
    require_size,
    whole_number,
)
from cstardb_compute.schema.physics import Lattice

FIELDS = {SU3: "su3gauge", U1: "u1phase"}

_ILDG_DATA, _SCIDAC_DATA = "ildg-binary-data", "scidac-binary-data"
_FORMAT, _CHECKSUM, _LFN = "ildg-format", "scidac-checksum", "ildg-data-lfn"
_SCIDAC_FILE, _SCIDAC_RECORD = "scidac-private-file-xml", "scidac-private-record-xml"
_BOUNDARIES = "cstardb-boundaries"
"""Our own record, for what ILDG cannot state. It also vouches for the meaning of `u1phase`."""
_TEXTS = (
    *(_FORMAT, _CHECKSUM, _LFN, _SCIDAC_FILE, _SCIDAC_RECORD, _BOUNDARIES),
    *("scidac-record-xml", "xlf-info", "ildg-update"),
)
_XML = '<?xml version="1.0" encoding="UTF-8"?>'

_Texts = dict[str, str]
"""By the type of their record."""


class Ildg(SiteOrder):
    """It reads SciDAC's own records too."""

    def describe(self, file: BinaryIO) -> Layout:
        lattice, groups = self.lattice, self.groups
        fields, anywhere = _gauge_fields(file)
        blocks = tuple(_block(data, texts, anywhere, lattice) for data, texts in fields)
        if len(blocks) > len({block.section for block in blocks}):
            raise FileFault(
                f"it holds {len(blocks)} gauge fields; only files with one configuration are read"
            )
        if (held := [block.section for block in blocks]) != sections(groups):
            names = "×".join(section.group for section in held)
            raise FileFault(f"wrong gauge group: the file holds {names}, and the ensemble has {groups}")
        if stated := anywhere.get(_BOUNDARIES):
            if stated != _boundaries(lattice):
                raise FileFault(
                    f"it was written with {stated[:80]!r}, but the ensemble has {_boundaries(lattice)!r}"
                )
        elif groups.u1:
            raise FileFault(
                "the layout and the sign of another program's u1phase are not known, so it is not read"
            )
        (data, texts), *_ = fields
        lfn = anywhere.get(_LFN, "")
        trajectory = _in_xlf_info(anywhere, "trajectory nr") or anywhere.get("ildg-update")
        return Layout(
            "ildg" if data.type == _ILDG_DATA else "scidac",
            blocks,
            lfn if lfn and lfn.isprintable() else None,
            count_or_none(trajectory),
            states_size=_FORMAT in texts or _SCIDAC_FILE in anywhere,
            states_boundaries=bool(stated),
        )

    def checksum(self, block: Block) -> ScidacChecksum:
        return ScidacChecksum(block.site_bytes)

    def write(self, file: BinaryIO, slices: Iterator[Links], label: Label) -> dict[Section, Measures]:
        lattice, measures = self.lattice, {}
        for section in sections(self.groups):
            block = Block(section, 0, 64)
            checksum, crc = self.checksum(block), PosixChecksum()
            file.write(lime.text_record(_FORMAT, _format_xml(lattice, section), lime.BEGINS))
            file.write(lime.header(_ILDG_DATA, lattice.volume * block.site_bytes, 0))
            found = self._write_block(file, block, islice(slices, lattice.size[0]), checksum, crc)
            file.write(lime.text_record(_CHECKSUM, _checksum_xml(checksum), lime.ENDS))
            measures[section] = Measures(found, crc=crc.value)
        file.write(lime.text_record(_LFN, label.lfn, lime.BEGINS | lime.ENDS))
        if lattice.time_boundary != "periodic" or lattice.cstar or self.groups.u1:
            file.write(lime.text_record(_BOUNDARIES, _boundaries(lattice), lime.BEGINS | lime.ENDS))
        return measures


def _gauge_fields(file: BinaryIO) -> tuple[list[tuple[lime.Record, _Texts]], _Texts]:
    """Each with the texts before it and the checksum after it. Then the first text of each type in the file."""
    fields, pending, anywhere = list[tuple[lime.Record, _Texts]](), _Texts(), _Texts()
    for record in lime.records(file):
        if record.type in (_ILDG_DATA, _SCIDAC_DATA):
            fields.append((record, pending))
            pending = {}
        elif record.type in _TEXTS:
            anywhere.setdefault(record.type, text := lime.text_of(file, record))
            is_of_last = record.type == _CHECKSUM and fields and _CHECKSUM not in fields[-1][1]
            (fields[-1][1] if is_of_last else pending)[record.type] = text
    if gauge := [(data, texts) for data, texts in fields if data.type == _ILDG_DATA or _are_links(texts)]:
        # Some writers put all texts at the end.
        return (gauge if len(fields) > 1 else [(fields[0][0], anywhere)]), anywhere
    if fields:
        raise NoGaugeField("this SciDAC file holds no gauge field, but other data such as a propagator")
    raise FileFault(
        f"the file is truncated or holds no gauge field: it has no record {_ILDG_DATA} or {_SCIDAC_DATA}"
    )


def _are_links(texts: _Texts) -> bool:
    """Four colour matrices on a site. Quark fields are in records of the same type."""
    count, size, colours = (
        count_or_none(lime.element(texts.get(_SCIDAC_RECORD, ""), name))
        for name in ("datacount", "typesize", "colors")
    )
    return count == 4 and size in (8 * (colours or 3) ** 2, 16 * (colours or 3) ** 2)


def _block(data: lime.Record, texts: _Texts, anywhere: _Texts, lattice: Lattice) -> Block:
    section, described = _section(texts), texts.get(_FORMAT)
    _require_own_size(described, anywhere.get(_SCIDAC_FILE), lattice)
    rows = whole_number("<rows>", (described and lime.element(described, "rows")) or "3")
    if described:
        precisions = [whole_number("<precision>", lime.element(described, "precision"))]
    else:
        letter = lime.element(texts.get(_SCIDAC_RECORD, ""), "precision")
        precisions = {"F": [32], "D": [64]}.get(letter or "", [64, 32])
    if not ({*precisions} <= {32, 64} and (rows in (2, 3) or section is U1)):
        raise FileFault(f"it states {precisions[0]} bits and {rows} rows; only 32 or 64 and 2 or 3 are read")
    forms = [Block(section, data.offset, precision, rows) for precision in precisions]
    if not (block := next((x for x in forms if x.site_bytes * lattice.volume == data.length), None)):
        wanted = " or ".join(f"{x.site_bytes * lattice.volume} in {x.precision} bits" for x in forms)
        raise FileFault(f"its links have {data.length} bytes, but the ensemble's lattice takes {wanted}")
    if (stated := texts.get(_CHECKSUM)) is not None:
        sums = (whole_number(f"<{x}> of the checksum", lime.element(stated, x), 16) for x in ("suma", "sumb"))
        block = block._replace(checksum=tuple(sums))
    info = texts.get("scidac-record-xml", "")
    plaquette, trace = (lime.element(info, x) if "usqcdInfo" in info else None for x in ("plaq", "linktr"))
    return block._replace(
        plaquettes=_given("the plaquette", _in_xlf_info(texts, "plaquette"), plaquette),
        link_traces=_given("the link trace", trace),
    )


def _section(texts: _Texts) -> Section:
    colours = lime.element(texts.get(_SCIDAC_RECORD, ""), "colors") or "3"
    field = lime.element(texts.get(_FORMAT, ""), "field") or f"su{colours}gauge"
    if re.fullmatch(r"su3gauge(?:[#_]\w+)?", field):
        return SU3
    if field != FIELDS[U1]:
        raise FileFault(f"wrong gauge group: the field is {field[:40]!r}, not su3gauge")
    return U1


def _require_own_size(described: str | None, scidac: str | None, lattice: Lattice) -> None:
    if described:
        size = (whole_number(f"<{x}>", lime.element(described, x)) for x in ("lt", "lx", "ly", "lz"))
        require_size(tuple(size), lattice.size)
    if scidac:
        if lime.element(scidac, "volfmt") not in (None, "0"):
            raise FileFault("it is one part of a SciDAC volume; only single files are read")
        extents = [
            whole_number("<dims>", x) for x in (lime.element(scidac, "dims") or "").split()[:9] or [""]
        ]
        require_size((extents[-1], *extents[:-1]), lattice.size)


def _in_xlf_info(texts: _Texts, key: str) -> str | None:
    found = re.search(rf"\b{key} *= *([^\s,]+)", texts.get("xlf-info", ""))
    return found[1] if found else None


def _given(what: str, *texts: str | None) -> tuple[str, ...]:
    """Converters that compute nothing leave a zero."""
    return tuple(text for text in texts if text and float(real_number(what, text)))


def _boundaries(lattice: Lattice) -> str:
    return f"cstar = {lattice.cstar}, time_boundary = {lattice.time_boundary}"


def _format_xml(lattice: Lattice, section: Section) -> str:
    values = {"version": "1.0" if section is SU3 else "1.2", "field": FIELDS[section], "precision": 64}
    t, x, y, z = lattice.size
    values |= {"lx": x, "ly": y, "lz": z, "lt": t}
    children = "".join(f"<{name}>{value}</{name}>" for name, value in values.items())
    return f'{_XML}<ildgFormat xmlns="http://www.lqcd.org/ildg">{children}</ildgFormat>'


def _checksum_xml(checksum: ScidacChecksum) -> str:
    sums = "<suma>{:08x}</suma><sumb>{:08x}</sumb>".format(*checksum.value)
    return f"{_XML}<scidacChecksum><version>1.0</version>{sums}</scidacChecksum>"
