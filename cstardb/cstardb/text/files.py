"""Reads whole files within a size limit, and decodes text. Text is UTF-8, with or without a byte-order mark."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

from cstardb.errors import CstardbError

_PIECE_CHARACTERS = 1 << 16
_LONGEST_LINE = 1 << 20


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
    """With plain line ends."""
    return "".join(decode_in_pieces(path, data))


def decode_in_pieces(path: Path, data: bytes) -> Iterator[str]:
    """Like `decode`. Each piece ends with a whole line of up to 2²⁰ characters, so a text need not be held twice."""
    if (zero := data.find(0)) >= 0:
        raise _no_utf8(path, data, zero)
    text = io.TextIOWrapper(stream := io.BytesIO(data), "utf-8-sig")
    try:
        while piece := text.read(_PIECE_CHARACTERS):
            yield piece + text.readline(_LONGEST_LINE)
    except UnicodeDecodeError as error:
        raise _no_utf8(path, data, stream.tell() - len(error.object) + error.start) from None


def _no_utf8(path: Path, data: bytes, position: int) -> CstardbError:
    line = 1 + max(data.count(end, 0, position) for end in b"\n\r")
    return CstardbError(
        f"{path}: line {line} is not valid UTF-8: it holds binary data, or text in another encoding. "
        "Save the file as UTF-8"
    )
