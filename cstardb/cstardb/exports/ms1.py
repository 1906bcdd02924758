"""ms1 files with one factor of one part and one source, and the numbers that pyerrors gives their records."""

import struct
from collections.abc import Mapping, Sequence
from pathlib import Path

LAYOUTS = ("2.0", "1.6")

_HEADERS = {"2.0": struct.pack("<4i", 2, 1, 1, 0), "1.6": struct.pack("<3i", 1, 1, 1)}
_RECORDS = {"2.0": struct.Struct("<5i2d4i2d"), "1.6": struct.Struct("<i2d")}
_ARRAY_SHAPE = (2, 1, 2, 8)


def as_factor_file(ln_w: Mapping[int, float], layout: str) -> bytes:
    """`ln_w` is by configuration. The squared norm of the source is written as 0."""
    records = (
        (number, 0, -value) if layout == "1.6" else (number, *_ARRAY_SHAPE, 0, 0, *_ARRAY_SHAPE, -value, 0)
        for number, value in ln_w.items()
    )
    return _HEADERS[layout] + b"".join(_RECORDS[layout].pack(*record) for record in records)


def exported_numbers(path: Path) -> list[int]:
    """Those in a file from `as_factor_file`. Any other gives none, since no real source has the norm 0."""
    for layout, header in _HEADERS.items():
        with path.open("rb") as file:
            if file.read(len(header)) != header or len(body := file.read()) % _RECORDS[layout].size:
                continue
        position = -1 if layout == "1.6" else -2
        ln_w = {record[0]: -record[position] for record in _RECORDS[layout].iter_unpack(body)}
        if as_factor_file(ln_w, layout) == header + body:
            return list(ln_w)
    return []


def numbers_in_pyerrors(numbers: Sequence[int]) -> list[int]:
    """`read_rwms` takes a spacing above 1 for one in trajectories, and then counts the records from 0 or 1."""
    step = numbers[-1] - numbers[-2]
    offset = max(numbers[0] // step - 1, 0) if step > 1 else 0
    return [number // step - offset for number in numbers]
