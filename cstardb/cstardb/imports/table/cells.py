"""Reads what a cell holds: a number with either decimal mark, a configuration or a replica."""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property
from typing import TypeVar

from cstardb.ensembles.selection import MAX_NUMBER
from cstardb.imports import limits
from cstardb.imports.table.grid import Block, Cell, Grid, as_text
from cstardb.text.value_checks import odd_character
from cstardb_compute.formats.openqcd import EXPORT_NAME

T = TypeVar("T")

_MARKS = {"point": ".", "comma": ","}
_MISSING = {"", "na", "n/a", "#n/a", "#nv", "null", "none"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}(?:[.,'\s][0-9]{3})+(?:[.,][0-9]*)?")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity|∞)")
_FOR_PYTHON = str.maketrans("d,", "e.")

# A table that went through a spreadsheet keeps 15 digits at most.
SAME = 1e-14

# A spreadsheet fits its numbers to the width of the column, so one with this many digits may be rounded there,
# although others have more.
_DIGITS_OF_A_NARROW_COLUMN = 5
_WIDEST_WHOLE_NUMBER = 1e11
# Whole numbers such as ±1 are rather meant exactly than rounded to one digit.
_DIGITS_OF_WHOLE_NUMBERS = 3


class NumberError(Exception):
    """The rest of a sentence about one cell."""


class NumberReader:
    def __init__(self, cells: Iterable[Cell], decimal: str | None) -> None:
        """The cells that can be read in one way only tell how to read one like 1,234."""
        self._cells, self._decimal = cells, decimal

    @cached_property
    def _marks(self) -> set[str]:
        """Found at the first doubt, since most tables raise none."""
        if self._decimal:
            return {_MARKS[self._decimal]}
        marks = set[str]()
        for cell in self._cells:
            if isinstance(cell, str):
                mark = "," if "," in cell else "."
                if mark not in marks and _proves_mark(_plain(cell)):
                    marks.add(mark)
        return marks

    def read_any(self, cell: Cell) -> float | None:
        """Of any finite size. None for a missing value."""
        if plain := _plain_number(cell):
            return plain
        value = self._parse(_plain(cell)) if isinstance(cell, str) else cell
        if value is not None and not math.isfinite(value):
            raise NumberError("is not finite")
        return value

    def read(self, cell: Cell) -> float | None:
        value = _plain_number(cell) or self.read_any(cell)
        if value and abs(value) >= limits.LARGEST_VALUE:
            raise NumberError(f"is too large: the limit is {limits.LARGEST_VALUE:g}")
        return value

    def read_required(self, cell: Cell) -> float:
        if (value := _plain_number(cell) or self.read(cell)) is None:
            raise NumberError("is a missing value, where a number is needed")
        return value

    def read_whole(self, cell: Cell) -> int | None:
        if isinstance(cell, str) and _MAY_BE_THOUSANDS.fullmatch(cell) and not self._marks:
            raise NumberError("is ambiguous; write it without a separator of thousands")
        value = self.read_any(cell)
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
        if (
            _MAY_BE_THOUSANDS.fullmatch(text)
            and self._marks != {text[-4:-3]}
            and (self._marks or "," in text)
        ):
            raise NumberError(
                f"is ambiguous: `{text[-4]}` may mark decimals or thousands. Write it without a separator "
                "of thousands, or name the decimal mark with --decimal"
            )
        value = float(text.translate(_FOR_PYTHON))
        if not value and re.match("[^ed]*[1-9]", text):
            raise NumberError("is too small for a floating-point number")
        return value


def _plain_number(cell: Cell) -> float:
    """The quick way for a number that leaves no doubt. For any other cell it gives 0."""
    # Python would also take 1_0, and 1.234 whatever that means.
    if isinstance(cell, str) and cell.isascii() and "_" not in cell and cell[-4:-3] not in (".", ","):
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            return 0
        return value if abs(value) < limits.LARGEST_VALUE else 0
    return 0


def is_remark(cell: Cell) -> bool:
    """Words, and not a number that went wrong."""
    text = _plain(cell) if isinstance(cell, str) else ""
    return text[:1].isalpha() and text not in _MISSING and not _NOT_FINITE.fullmatch(text)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def _plain(text: str) -> str:
    return text.lower().replace("−", "-")


def _proves_mark(text: str) -> bool:
    return (
        ("." in text or "," in text)
        and bool(_NUMBER.fullmatch(text))
        and not _MAY_BE_THOUSANDS.fullmatch(text)
    )


def read_origins(
    grid: Grid, block: Block, config: int, replica: int | None, numbers: NumberReader
) -> list[tuple[str | None, int]]:
    """The replica and the number of each row, from the columns at these positions."""
    origins = read_column(grid, block, config, lambda cell: _read_configuration(cell, numbers))
    if replica is None:
        return origins
    named = (name for name, _ in origins)
    names = read_column(grid, block, replica, lambda cell: _read_replica(cell, next(named)))
    return [(name, number) for name, (_, number) in zip(names, origins, strict=True)]


def _read_configuration(cell: Cell, numbers: NumberReader) -> tuple[str | None, int]:
    """A number, or the name of a file, which tells the replica too."""
    named = isinstance(cell, str) and "n" in cell and EXPORT_NAME.fullmatch(cell.rpartition("/")[2][-300:])
    number = int(named["number"]) if named else numbers.read_whole(cell)
    if number is None or not 0 <= number <= MAX_NUMBER:
        raise NumberError(f"is no configuration number; they go from 0 to {MAX_NUMBER}")
    return _read_replica(named["replica"], None) if named else None, number


def _read_replica(cell: Cell, of_file: str | None) -> str:
    name = as_text(cell)
    if not (name and name.isprintable() and len(name) <= limits.NAME_CHARACTERS):
        raise NumberError(
            f"is no name of a replica; the limit is {limits.NAME_CHARACTERS} printable characters"
        )
    if of_file not in (None, name):
        raise NumberError(f"contradicts the name of the configuration, which belongs to {of_file}")
    return name


def read_column(
    grid: Grid, block: Block, position: int, read: Callable[[Cell], T], advice: str = ""
) -> list[T]:
    """`advice` is for a cell that is no number."""
    values: list[T] = []
    try:
        for cells in block.rows:
            values.append(read(cells[position]))
    except NumberError as error:
        text, fault = as_text(block.rows[len(values)][position])[:60], str(error)
        if "ambiguous" not in fault and (odd := odd_character(text.replace("−", "-"))):
            fault += f": it has {odd}"
        elif "not a number" in fault:
            fault += advice
        raise grid.refuse(
            block.lines[len(values)], f"{text!r} in column {grid.names[position]} {fault}"
        ) from None
    return values


class Rounding:
    """A number such as 1.5 among longer ones has lost its zeros, not its precision."""

    def __init__(self, column: Iterable[float]) -> None:
        shapes = [_decimal(value).as_tuple() for value in column]
        self.digits = max((len(shape.digits) for shape in shapes), default=0)
        self._last_place = min((int(shape.exponent) for shape in shapes), default=0)
        self._is_whole = self._last_place >= 0
        if self._is_whole:
            self.digits = max(self.digits, _DIGITS_OF_WHOLE_NUMBERS)
            self._last_place = 1 - _DIGITS_OF_WHOLE_NUMBERS

    def error(self, value: float) -> float:
        """The column may be rounded to a number of digits or to a number of decimals."""
        number, place = _decimal(value), self._last_place
        if value:
            fits = self._is_whole and abs(value) < _WIDEST_WHOLE_NUMBER
            digits = self.digits if fits else min(self.digits, _DIGITS_OF_A_NARROW_COLUMN)
            by_digits = number.adjusted() + 1 - digits
            place = min(int(number.as_tuple().exponent), max(by_digits, place))
        return 10.0**place / 2 + SAME * abs(value) + 4 * math.ulp(0.0)

    def allows(self, value: float, exact: float) -> bool:
        return value == exact or abs(value - exact) <= self.error(value)


def _decimal(value: float) -> Decimal:
    return Decimal(repr(value)).normalize()
