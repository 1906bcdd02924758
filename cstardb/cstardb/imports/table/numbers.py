"""Reads the numbers of a table, which has one decimal mark throughout."""

import math
import re
from collections.abc import Iterable

from cstardb.errors import CstardbError
from cstardb.imports.table.grid import Cell

MARKS = {"point": ".", "comma": ","}

_MISSING = {"", "na", "n/a", "#n/a", "#nv", "null", "none"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}(?:[.,'\s][0-9]{3})+(?:[.,][0-9]*)?")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity|∞)")
_FOR_PYTHON = str.maketrans("d,", "e.")


class NumberError(Exception):
    """The rest of a sentence about one cell."""


class NumberReader:
    def __init__(self, cells: Iterable[Cell], decimal: str | None) -> None:
        """The first cell that can be read in one way only settles the mark."""
        if decimal not in (None, *MARKS):
            raise CstardbError(f"the decimal mark must be point or comma, not {decimal!r}")
        proofs = (text for cell in cells if isinstance(cell, str) and _proves_mark(text := _plain(cell)))
        self._proof = None if decimal else next(proofs, None)
        self._mark = MARKS[decimal] if decimal else self._proof and ("," if "," in self._proof else ".")

    def read(self, cell: Cell) -> float | None:
        """None for a missing value."""
        value = self._parse(_plain(cell)) if isinstance(cell, str) else cell
        if value is not None and not math.isfinite(value):
            raise NumberError("is not finite")
        return value

    def read_whole(self, cell: Cell) -> int | None:
        if isinstance(cell, str) and _MAY_BE_THOUSANDS.fullmatch(cell) and not self._mark:
            raise NumberError("is ambiguous; write it without a separator of thousands")
        value = self.read(cell)
        if value is not None and not value.is_integer():
            raise NumberError("is not a whole number")
        return None if value is None else int(value)

    def _parse(self, text: str) -> float | None:
        if not _NUMBER.fullmatch(text):
            if text in _MISSING:
                return None
            if _GROUPED.fullmatch(text):
                raise NumberError("is ambiguous; write it without separators of thousands")
            raise NumberError("is not finite" if _NOT_FINITE.fullmatch(text) else "is not a number")
        if ("." if self._mark == "," else ",") in text:
            raise NumberError(self._other_mark())
        value = float(text.translate(_FOR_PYTHON))
        if not value and re.match("[^ed]*[1-9]", text):
            raise NumberError("is too small for a floating-point number")
        return value

    def _other_mark(self) -> str:
        if not self._mark:
            return "is ambiguous: its comma may mark decimals or thousands; --decimal comma says the first"
        known = f"as in {self._proof}" if self._proof else "by --decimal"
        return f"is ambiguous: the decimal mark of this table is `{self._mark}`, {known}"


def _plain(text: str) -> str:
    return text.lower().replace("−", "-")


def _proves_mark(text: str) -> bool:
    return (
        ("." in text or "," in text)
        and bool(_NUMBER.fullmatch(text))
        and not _MAY_BE_THOUSANDS.fullmatch(text)
    )
