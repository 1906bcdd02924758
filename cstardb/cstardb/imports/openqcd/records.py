"""Binary files made of a header and numbered records of equal length."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.limits import BINARY_MIB, LARGEST_VALUE

Records = NDArray[np.void]
Field = tuple[str, str, tuple[int, ...]]
"""A name, a type and a shape."""

# A longer record that the file does not hold once is taken for a damaged header.
_LONGEST_LIKELY_RECORD = 8 << 20


class UnfinishedFileError(CstardbError):
    """The file ends before its first record, as when its program has just started or has crashed at once."""


class BinaryFile:
    def __init__(self, path: Path, journal: Journal) -> None:
        self.path, self._journal = path, journal
        self.data, self.position = journal.read(path, BINARY_MIB), 0

    def refuse(self, cause: str) -> CstardbError:
        return CstardbError(f"{self.path}: {cause}; --exclude leaves a file out")

    def warn(self, message: str) -> None:
        self._journal.warn(f"{self.path}: {message}")

    def header(self, layout: str) -> tuple[Any, ...]:
        size = struct.calcsize(f"<{layout}")
        if self.position + size > len(self.data):
            raise UnfinishedFileError(f"{self.path}: the header does not fit into its {len(self.data)} bytes")
        self.position += size
        return struct.unpack_from(f"<{layout}", self.data, self.position - size)

    def count(self, name: str, value: int, limit: int, least: int = 1) -> int:
        if not least <= value <= limit:
            raise self.refuse(f"the header gives {name} = {value}, which must be from {least} to {limit}")
        return value

    def records(self, fields: Sequence[Field], noun: str, must_be_finite: bool = True) -> Records:
        """Each starts with its `label`, which numbers a `noun`. They come in ascending order, without repeats."""
        size = 4 + sum(
            np.dtype(kind).itemsize * int(np.prod(shape, dtype=object)) for _, kind, shape in fields
        )
        available = len(self.data) - self.position
        if size > available:
            sizes = f"one record takes {size} bytes, and there are {available}"
            if available and size > _LONGEST_LIKELY_RECORD:
                raise self.refuse(f"the header does not fit the file: {sizes}")
            raise UnfinishedFileError(f"{self.path}: {sizes}")
        count, rest = divmod(available, size)
        found = np.frombuffer(self.data, [("label", "<i4"), *fields], count, self.position)
        found = found[self._first_occurrences(found["label"].tolist(), size, noun)]
        for name, kind, _ in fields if must_be_finite else ():
            if kind == "<f8" and (wrong := np.argwhere(~(np.abs(found[name]) < LARGEST_VALUE))).size:
                label, value = found["label"][wrong[0, 0]], found[name][tuple(wrong[0])]
                raise self.refuse(
                    f"the record of {noun} {label} holds {value}, which is not finite or far too large"
                )
        if rest:
            self.warn(f"the last record is cut short, after {rest} of {size} bytes; the whole ones are kept")
        return found

    def _first_occurrences(self, labels: list[int], size: int, noun: str) -> list[int]:
        def content(position: int) -> bytes:
            return self.data[self.position + position * size : self.position + (position + 1) * size]

        first: dict[int, int] = {}
        # Only a configuration can have the number 0. A record of nothing but zeros is damage.
        may_be_0 = noun != "trajectory" and any(content(0))
        last = -1 if may_be_0 else 0
        for position, label in enumerate(labels):
            if label in first:
                if content(position) != content(first[label]):
                    raise self.refuse(
                        f"{noun} {label} has two records that differ, no. {first[label] + 1} and {position + 1}"
                    )
            elif label <= last:
                rule = f"go up from {last}" if first else f"start at {last + 1}"
                raise self.refuse(
                    f"record no. {position + 1} is that of {noun} {label}, but the numbers must "
                    f"{rule}; the file is damaged or has another layout"
                )
            else:
                first[label], last = position, label
        if repeats := len(labels) - len(first):
            self.warn(f"{repeats} of the records are equal repeats, and count once")
        return list(first.values())
