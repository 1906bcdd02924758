"""Reads whole files within a size limit, and decodes text however it was saved."""

import codecs
import io
import os
from collections.abc import Iterator
from pathlib import Path

from cstardb.errors import CstardbError

# UTF-32 first, because its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096
_PIECE_CHARACTERS = 1 << 20


def read_bytes(path: Path, limit_mib: int) -> bytes:
    limit = limit_mib << 20
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size. Of a file that still grows, take what is there now.
            data = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise CstardbError(f"{path}: cannot be read: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise CstardbError(f"{path}: over {limit_mib} MB, which is the limit for this kind of file")
    return data


def decode(path: Path, data: bytes) -> str:
    """With plain line ends. A byte that is no UTF-8 becomes unprintable: it may well stand in a comment."""
    return "".join(decode_in_pieces(path, data))


def decode_in_pieces(path: Path, data: bytes) -> Iterator[str]:
    """Like `decode`. Each piece ends with a whole line of up to 2²⁰ characters, so a text need not be held twice."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked(data)
    text = io.TextIOWrapper(
        io.BytesIO(data), encoding, "surrogateescape" if encoding == "utf-8" else "strict"
    )
    try:
        yield (text.read(_PIECE_CHARACTERS) + text.readline(_PIECE_CHARACTERS)).lstrip("\ufeff")
        while piece := text.read(_PIECE_CHARACTERS):
            yield piece + text.readline(_PIECE_CHARACTERS)
    except UnicodeDecodeError:
        raise CstardbError(f"{path}: the text is cut short or is not valid {encoding.upper()}") from None


def _unmarked(data: bytes) -> str:
    """Latin text in UTF-16 has a zero in every other byte."""
    even, odd = data[0:_SAMPLE_BYTES:2], data[1:_SAMPLE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) > 10 * low.count(0):
            return encoding
    return "utf-8"
