"""Finds the table in a file, and splits the lines of a text into cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.grid import (
    BLANKS,
    COMMENT,
    Block,
    Grid,
    Header,
    Heading,
    Line,
    Row,
    find_header,
    split,
    width_of,
    without_invisible,
)
from cstardb.imports.table.workbook import is_workbook, read_workbook
from cstardb.text.files import decode_in_pieces

_EMPTY = re.compile(r"""[\s;,"\x1a]*""")
_NUMBERS_ONLY = re.compile(r"""[\s"]*[-+.\d][-+.\deEdD\s;,"]*""")
_TWO_NUMBERS = re.compile(r"""\d[."]*[\s;,]+[-+."]*\d""")

_START_OF_NUMBER = re.compile(r"[+-]?([0-9]*)[.,]?([0-9]*)(?:([eEdD])([+-]?)([0-9]*))?")
_TAIL_BYTES = 400
_LEAST_ABOVE, _MOST_ABOVE = 3, 49
# One number in a thousand has lost so many zeros at its end.
_TELLING_DIGITS = 3
_TELLING_RATIO = 100
_TELLING_SPREADS = 3


def read_grid(path: Path, data: bytes, sheet: str | None, heading: Heading) -> Grid:
    """Tells a workbook from a text by its content, whatever its name ends in."""
    if is_workbook(data) or sheet is not None:
        return read_workbook(path, data, sheet, heading)
    text = Text(path, data)
    if header := find_header(text.top(), heading):
        return text.grid(header)
    raise text.without_table(heading.absence)


class CutShortError(CstardbError):
    """Comes in the place of the last row, after all others."""


@dataclass(frozen=True)
class Text:
    path: Path
    data: bytes

    def pieces(self, first: int = 1, comments: bool = True) -> Iterator[dict[int, str]]:
        """The lines that are not empty, by their numbers, some thousands at a time."""
        last = skipped = 0
        for piece in decode_in_pieces(self.path, self.data):
            lines = dict(enumerate(without_invisible(piece).removesuffix("\n").split("\n"), last + 1))
            start, last = last + 1, last + len(lines)
            if len(lines[last]) > limits.LINE_CHARACTERS:
                raise self.refuse(last, f"it is over {limits.LINE_CHARACTERS} characters long")
            # The first character settles it for most lines, and is much quicker to look at.
            for number in [number for number, line in lines.items() if not line[:1].isalnum()]:
                if _EMPTY.fullmatch(lines[number]) or (not comments and COMMENT.match(lines[number])):
                    del lines[number]
                    if (skipped := skipped + 1) > limits.EMPTY_LINES:
                        raise self.refuse(
                            number, f"the limit is {limits.EMPTY_LINES} empty lines and comments"
                        )
            for number in range(start, min(first, last + 1)):
                lines.pop(number, None)
            if lines:
                yield lines

    def lines(self, first: int = 1, comments: bool = True) -> Iterator[tuple[int, str]]:
        for piece in self.pieces(first, comments):
            yield from piece.items()

    def top(self, most_rows: int = limits.LINES_ABOVE_HEADER) -> Iterator[Line]:
        """The lines among which a header may stand. They end after that many rows of numbers."""
        for number, text in islice(self.lines(), limits.LINES_ABOVE_HEADER):
            if comment := COMMENT.match(text):
                yield Line(number, text[comment.end() :].rstrip('"' if '"' in comment[0] else ""), True)
                continue
            yield Line(number, text, False)
            if _is_row_of_numbers(text) and not (most_rows := most_rows - 1):
                return

    def grid(self, header: Header) -> Grid:
        names, separator = header.row, header.separator
        for number, line in self.lines(comments=False):
            if number >= names.line:
                break
            if _is_row_of_numbers(line):
                raise self.refuse(number, f"these numbers stand above the header in line {names.line}")
        if separator == "\t" and self._is_aligned_by_tabs(names):
            names, separator = Row(names.line, list(filter(None, names.cells))), BLANKS
        return Grid(f"{self.path}, line", names, Body(self, names.line + 1, separator, names))

    def _is_aligned_by_tabs(self, header: Row) -> bool:
        """Then several tabs are one gap. Otherwise they enclose empty cells."""
        names = [str(cell) for cell in header.cells if cell]
        body = islice(self.lines(header.line + 1, comments=False), limits.TABLE_ROWS)
        return not any(" " in name for name in names) and all(len(x.split()) == len(names) for _, x in body)

    @property
    def open_end(self) -> str:
        """The end of the last line if no line end follows it, and if it has no comment."""
        line = self.data[-_TAIL_BYTES:].rpartition(b"\n")[2].rpartition(b"\r")[2].decode(errors="ignore")
        return "" if "#" in line or COMMENT.match(line) else line

    def refuse(self, line: int, cause: str) -> CstardbError:
        return CstardbError(f"{self.path}, line {line}: {cause}")

    def without_table(self, absence: str) -> CstardbError:
        for line in self.top():
            # The header may be there, and only fail to be split.
            if (length := max(map(len, re.split(r"[\s;,]", str(line.content))))) > csv.field_size_limit():
                limit = f"the limit for a name is {limits.NAME_CHARACTERS}"
                return self.refuse(line.number, f"a cell has {length} characters, and {limit}")
        return CstardbError(f"{self.path}: {absence if any(self.lines()) else 'it is empty'}")


def _is_row_of_numbers(line: str) -> bool:
    return bool(_NUMBERS_ONLY.fullmatch(line) and _TWO_NUMBERS.search(line))


@dataclass(frozen=True)
class Body:
    """The rows from one line on. They are split afresh each time that they are gone through."""

    text: Text
    first: int
    separator: str
    model: Row
    """The header, or the first row where there is none. All rows must be as wide."""

    def __iter__(self) -> Iterator[Block]:
        blocks = map(self._block, self.text.pieces(self.first, comments=False))
        return self._up_to_a_cut(blocks) if self.text.open_end else blocks

    def _block(self, lines: dict[int, str]) -> Block:
        numbers, rows = list(lines), split(list(lines.values()), self.separator)
        if rows is None:
            number = next(n for n, line in lines.items() if split([line], self.separator) is None)
            raise self.text.refuse(number, "a quotation mark is not closed, or a cell is too long")
        if set(map(len, rows)) != {len(self.model.cells)}:
            for number, cells in zip(numbers, rows, strict=True):
                self._check_width(number, cells)
        return Block(numbers, rows)

    def _check_width(self, line: int, cells: Sequence[str]) -> None:
        # Under a comma, surplus cells may be the halves of decimal commas, even if the last is empty.
        filled = len(cells) - (cells[-1:] == [""]) if self.separator == "," else width_of(cells)
        is_wide, least = filled > len(self.model.cells), width_of(self.model.cells)
        if not is_wide and len(cells) >= least:
            return
        advice = {
            (",", True): "; a decimal comma needs quotes or another separator",
            (BLANKS, False): "; write NA for a missing value",
        }.get((self.separator, is_wide), "")
        count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
        model = "the header in line" if self.model.line < self.first else "line"
        raise self.text.refuse(line, f"it has {count}, but {model} {self.model.line} has {least}{advice}")

    def _up_to_a_cut(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """A program that is still writing may have stopped within a number."""
        last, ends = None, list[str]()
        for block in blocks:
            if last:
                yield last
            last, ends = block, [*ends, *map(str, block.column(-1))][-1 - _MOST_ABOVE :]
        if last is None:
            return
        *above, cell = ends
        if self.text.open_end.endswith(cell) and _seems_cut(cell, above):
            yield Block(last.lines[:-1], last.rows[:-1])
            raise CutShortError(
                f"{self.text.path}, line {last.lines[-1]}: the file seems to end inside the number {cell}; "
                "if that is complete, add a line end"
            )
        yield last


class _Shape(NamedTuple):
    whole: str
    decimals: str
    mark: str
    sign: str
    exponent: str

    @classmethod
    def of(cls, cell: str) -> "_Shape | None":
        match = cell and _START_OF_NUMBER.fullmatch(cell)
        return cls(*match.groups("")) if match else None

    @property
    def is_number(self) -> bool:
        return bool(self.whole or self.decimals) and bool(self.mark) == bool(self.exponent)

    @property
    def modulus(self) -> float:
        return float(f"{self.whole}.{self.decimals}e{self.sign}{self.exponent or 0}")


def _seems_cut(cell: str, above: Sequence[str]) -> bool:
    """Judged by the numbers above it in its column.

    Many complete files lack the last line end too, and typed numbers differ in length. So a shorter number alone
    proves nothing.
    """
    others = [shape for shape in map(_Shape.of, above) if shape and shape.is_number]
    if not (last := _Shape.of(cell)) or len(others) < _LEAST_ABOVE:
        return False
    if not last.is_number or _is_short_outlier(cell, above, last, others):
        return True
    exponents = [x.exponent for x in others if x.exponent]
    if last.exponent:
        return bool(exponents) and len(last.exponent) < min(map(len, exponents))
    lengths = {len(x.decimals) for x in others}
    # Only a fixed format keeps the zeros at the end.
    is_fixed = len(lengths) == 1 and any(x.decimals[1:].endswith("0") for x in others)
    if len(exponents) == len(others) and len(lengths) == 1 and min(lengths) > 1:
        return True
    if exponents and last.modulus and len(last.whole) == 1:
        moduli = [x.modulus for x in others]
        if not min(moduli) / _TELLING_RATIO < last.modulus < max(moduli) * _TELLING_RATIO:
            return True
    digits = min(len(x.whole + x.decimals) for x in others) - len(last.whole + last.decimals)
    lost = min(lengths) - len(last.decimals)
    return lost > 0 if is_fixed else min(lost, digits) >= _TELLING_DIGITS


def _is_short_outlier(cell: str, above: Sequence[str], last: _Shape, others: Sequence[_Shape]) -> bool:
    """As 12 below 1233.01, 1229 and 1236.5: it begins like them, is shorter than all, and lies far from them."""
    low, high = min(x.modulus for x in others), max(x.modulus for x in others)
    is_short = all(len(x.whole + x.decimals) > len(last.whole + last.decimals) for x in others)
    is_far = low - last.modulus > _TELLING_SPREADS * (high - low) > 0
    return is_short and is_far and any(x.startswith(cell[0]) for x in above)
