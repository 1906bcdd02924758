"""The records of a LIME file, which is the container of ILDG and SciDAC."""

import os
import re
import struct
from typing import BinaryIO, NamedTuple

from cstardb_compute.errors import FileFault

OPENING = bytes.fromhex("456789ab")

BEGINS, ENDS = 0x8000, 0x4000
"""The flags of the first and the last record of a message. Writers misuse them, so they are not read."""

_HEADER = struct.Struct(">4sHHQ128s")
_MOST_RECORDS, _LONGEST_TEXT = 10_000, 2**16


class Record(NamedTuple):
    type: str
    offset: int
    length: int


def records(file: BinaryIO) -> list[Record]:
    size, start, found = os.fstat(file.fileno()).st_size, 0, list[Record]()
    # The last record may lack its padding.
    while start < size:
        header = os.pread(file.fileno(), _HEADER.size, start)
        if not OPENING.startswith(header[:4]):
            raise FileFault(f"the file is damaged: no LIME record begins at byte {start}")
        if len(header) < _HEADER.size:
            raise FileFault(f"the file is truncated: it ends within the header of the record at byte {start}")
        *_, length, name = _HEADER.unpack(header)
        found.append(record := Record(_text(name), start + _HEADER.size, length))
        if record.offset + length > size:
            raise FileFault(
                f"the file is truncated or damaged: its record {record.type!r} claims {length} bytes, "
                f"and {size - record.offset} are left"
            )
        if len(found) > _MOST_RECORDS:
            raise FileFault(f"it has more than {_MOST_RECORDS} records, which no configuration needs")
        start = record.offset + length + -length % 8
    return found


def text_of(file: BinaryIO, record: Record) -> str:
    return _text(os.pread(file.fileno(), min(record.length, _LONGEST_TEXT), record.offset))


def element(xml: str, name: str) -> str | None:
    """The text of the first element of this name.

    No XML parser would take what old writers left here. These flat records need none, and no entity is expanded.
    """
    uncommented = re.sub(r"(?s)<!--.*?(?:-->|$)", "", xml)
    found = re.search(rf"<(?:\w+:)?{name}(?:\s[^<>]*)?>([^<]*)</", uncommented)
    return found[1].strip() if found else None


def header(type: str, length: int, flags: int) -> bytes:
    return _HEADER.pack(OPENING, 1, flags, length, type.encode())


def text_record(type: str, text: str, flags: int) -> bytes:
    data = text.encode()
    return header(type, len(data), flags) + data + bytes(-len(data) % 8)


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="replace").strip()
