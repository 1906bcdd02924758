"""The NERSC format: a header of text, and the SU(3) links."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from statistics import fmean
from typing import BinaryIO

import numpy as np

from cstardb_compute.errors import FileFault, NoGaugeField
from cstardb_compute.formats.checksums import NerscChecksum
from cstardb_compute.formats.layout import Label, Layout, Measures
from cstardb_compute.formats.links import SU3, Block, Links, Section, link_trace
from cstardb_compute.formats.site_order import (
    SiteOrder,
    count_or_none,
    real_number,
    require_size,
    whole_number,
)
from cstardb_compute.schema.physics import Groups, Lattice

OPENING = b"BEGIN_HEADER"

_ROWS = {"4D_SU3_GAUGE": 2, "4D_SU3_GAUGE_3X3": 3}
_LONGEST_HEADER = 2**18


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        start = os.pread(file.fileno(), _LONGEST_HEADER, 0)
        if not (end := re.search(rb"\n[ \t]*END_HEADER[ \t\r]*\n", start)):
            raise FileFault("the file is truncated or damaged: its NERSC header has no line END_HEADER")
        self.length, self._values = end.end(), defaultdict[str, set[str]](set)
        for line in start[: end.start()].decode(errors="replace").split("\n"):
            key, _, value = map(str.strip, line.partition("="))
            self._values[key].update([value] if value else [])

    def __getitem__(self, key: str) -> str | None:
        if len(values := self._values[key]) > 1:
            raise FileFault(f"its header gives {key} several values")
        return next(iter(values), None)

    def stated(self, key: str) -> tuple[str, ...]:
        return tuple(real_number(key, value) for value in sorted(self._values[key]))


class Nersc(SiteOrder):
    def describe(self, file: BinaryIO) -> Layout:
        header = _Header(file)
        if (datatype := header["DATATYPE"]) is None:
            raise FileFault("the file is damaged: DATATYPE is missing")
        if "GAUGE" not in datatype.upper():
            raise NoGaugeField(f"this NERSC file holds no gauge field, but {datatype[:40]!r}")
        if "SU3" not in datatype.upper():
            raise FileFault(f"wrong gauge group: DATATYPE is {datatype[:40]!r}, and only SU(3) is read")
        if datatype.upper() not in _ROWS:
            raise FileFault(f"DATATYPE is {datatype[:40]!r}, and only links of two or three rows are read")
        if self.groups != Groups(su3=True, u1=False):
            raise FileFault(f"wrong gauge group: the file holds SU(3), and the ensemble has {self.groups}")
        size = (whole_number(f"DIMENSION_{n}", header[f"DIMENSION_{n}"]) for n in (4, 1, 2, 3))
        require_size(tuple(size), self.lattice.size)
        numbers = header["FLOATING_POINT"] or "IEEE32BIG"
        if not (form := re.fullmatch("IEEE(32|64)(BIG|LITTLE)?", numbers.upper())):
            raise FileFault(f"FLOATING_POINT is {numbers[:40]!r}, which is no known form of numbers")
        block = Block(
            SU3,
            header.length,
            int(form[1]),
            _ROWS[datatype.upper()],
            "<" if form[2] == "LITTLE" else ">",
            (whole_number("CHECKSUM", header["CHECKSUM"], 16),) if header["CHECKSUM"] else None,
            header.stated("PLAQUETTE"),
            header.stated("LINK_TRACE"),
        )
        actual, expected = (
            os.fstat(file.fileno()).st_size - header.length,
            self.lattice.volume * block.site_bytes,
        )
        if actual != expected:
            raise FileFault(
                f"the file is {'truncated' if actual < expected else 'too long'}: it has {actual} bytes of links, "
                f"and {block.rows} rows of {block.precision} bits take {expected}"
            )
        if not (form[2] or _starts_with_a_unit_row(file, block)):
            block = block._replace(byte_order="<")  # Programs disagree on what a bare IEEE32 means.
        return Layout("nersc", (block,), sequence_number=count_or_none(header["SEQUENCE_NUMBER"]))

    def checksum(self, block: Block) -> NerscChecksum:
        return NerscChecksum(block.byte_order)

    def write(self, file: BinaryIO, slices: Iterator[Links], label: Label) -> dict[Section, Measures]:
        block, traces = Block(SU3, 0, 64), []

        def traced() -> Iterator[Links]:
            for links in islice(slices, self.lattice.size[0]):
                traces.append(link_trace(links))
                yield links

        file.write(_header(self.lattice, label, 0, 0, 0))
        found = self._write_block(file, block, traced(), checksum := self.checksum(block))
        file.seek(0)
        file.write(_header(self.lattice, label, checksum.value[0], self._with_zeros(found), fmean(traces)))
        return {SU3: Measures(found)}


def _starts_with_a_unit_row(file: BinaryIO, block: Block) -> bool:
    row = np.frombuffer(os.pread(file.fileno(), block.site_bytes, block.offset), block.dtype)[:3]
    with np.errstate(all="ignore"):
        return bool(abs(np.linalg.norm(row) - 1) < 1e-3)


def _header(lattice: Lattice, label: Label, checksum: int, plaquette: float, trace: float) -> bytes:
    """For three rows of 64 bits. Its length does not depend on the last three, so they can be filled in later."""
    t, *space = lattice.size
    values = {
        "HDR_VERSION": "1.0",
        "DATATYPE": "4D_SU3_GAUGE_3x3",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{n}": extent for n, extent in enumerate((*space, t), 1)},
        **{f"BOUNDARY_{n}": "PERIODIC" for n in (1, 2, 3)},
        "BOUNDARY_4": lattice.time_boundary.upper(),
        "CHECKSUM": f"{checksum:08x}",
        "PLAQUETTE": f"{plaquette:.15f}"[:17],
        "LINK_TRACE": f"{trace:.15f}"[:17],
        # Readers split lines at blanks and at =.
        "ENSEMBLE_ID": re.sub(r"[^\w.+-]", "_", label.replica, flags=re.ASCII)[:80],
        "SEQUENCE_NUMBER": label.number,
        "CREATOR": "cstardb",
        "FLOATING_POINT": "IEEE64BIG",
    }
    return (
        OPENING + "".join(("\n", *(f"{key} = {x}\n" for key, x in values.items()), "END_HEADER\n")).encode()
    )
