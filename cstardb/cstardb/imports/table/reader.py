"""Finds the table in a file, and splits the lines of a text into cells."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.grid import COMMENT, HASH, Grid, Heading, Row
from cstardb.imports.table.workbook import read_workbook
from cstardb.text.cells import restored
from cstardb.text.characters import encoding_fault, without_invisible
from cstardb.text.files import decode_in_pieces

_START_OF_NUMBER = re.compile(r"[+-]?([0-9]*)[.,]?([0-9]*)(?:([eEdD])([+-]?)([0-9]*))?")
_LEAST_ABOVE = 3
# One number in a thousand has lost so many zeros at its end.
_TELLING_DIGITS = 3
_TELLING_RATIO = 100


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


def seems_cut(cell: str, above: Sequence[str]) -> bool:
    others = [shape for shape in map(_Shape.of, above) if shape and shape.is_number]
    if not (last := _Shape.of(cell)) or len(others) < _LEAST_ABOVE:
        return False
    if not last.is_number:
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


BLANKS = " "
_EMPTY = re.compile(r"""[\s;,"\x1a]*""")
_BEFORE_COMMENT = re.compile(rf"""((?:[^"#]|"[^"]*")*[\s;,]){HASH}(?!#+\s*(?:[;,]|$))""")
_ROWS_TO_COMPARE = 50
_TAIL_BYTES = 400


class CutShortError(CstardbError):
    """Comes in the place of the last row, after all others."""


@dataclass(frozen=True)
class Text:
    path: Path
    data: bytes

    def lines(self, first: int = 1, comments: bool = True) -> Iterator[tuple[int, str]]:
        """Those that are not empty, with their numbers."""
        number = skipped = 0
        for piece in decode_in_pieces(self.path, self.data):
            if "\0" in piece:
                raise CstardbError(f"{self.path}: this is no table: it holds binary data")
            for line in without_invisible(piece).removesuffix("\n").split("\n"):
                number += 1
                if len(line) > limits.LINE_CHARACTERS:
                    raise self.refuse(number, f"it is over {limits.LINE_CHARACTERS} characters long")
                # The first character settles it for most lines, and is much quicker to look at.
                if line[:1].isalnum() or not (
                    _EMPTY.fullmatch(line) or (not comments and COMMENT.match(line))
                ):
                    if number >= first:
                        yield number, line
                elif (skipped := skipped + 1) > limits.EMPTY_LINES:
                    raise self.refuse(number, f"the limit is {limits.EMPTY_LINES} empty lines and comments")

    @property
    def open_end(self) -> str:
        """The end of the last line if no line end follows it, and if it has no comment."""
        tail = self.data[-_TAIL_BYTES:].replace(b"\0", b"").decode("latin-1")
        line = re.split("[\r\n]", tail)[-1]
        return "" if "#" in line or COMMENT.match(line) else line

    def refuse(self, line: int, cause: str) -> CstardbError:
        return CstardbError(f"{self.path}, line {line}: {cause}")


@dataclass(frozen=True)
class Body:
    """The rows from one line on. They are split afresh each time that they are gone through."""

    text: Text
    first: int
    separator: str
    model: Row
    """The header, or the first row where there is none. All rows must be as wide."""

    def __iter__(self) -> Iterator[Row]:
        return self._up_to_a_cut() if self.text.open_end else self._rows()

    def _up_to_a_cut(self) -> Iterator[Row]:
        """A program that is still writing may have stopped within a number."""
        recent = deque[Row](maxlen=_ROWS_TO_COMPARE)
        for row in self._rows():
            if recent:
                yield recent[-1]
            recent.append(row)
        if recent:
            last = recent.pop()
            cell, above = str(last.cells[-1]), [str(row.cells[-1]) for row in recent]
            if self.text.open_end.endswith(cell) and seems_cut(cell, above):
                raise CutShortError(
                    f"{self.text.path}, line {last.line}: the file seems to end inside the number {cell}; "
                    "if that is complete, add a line end"
                )
            yield last

    def _rows(self) -> Iterator[Row]:
        separator, least, most = self.separator, width_of(self.model.cells), len(self.model.cells)
        for number, line in self.text.lines(self.first, comments=False):
            cells = split(line, separator)
            if cells is None:
                raise self.text.refuse(number, "a quotation mark is not closed")
            if len(cells) != most:
                # Under a comma, surplus cells may be the halves of decimal commas, even if the last is empty.
                is_wide = (len(cells) - (not cells[-1]) if separator == "," else width_of(cells)) > most
                if is_wide or len(cells) < least:
                    raise self.text.refuse(number, self._misfit(line, len(cells), is_wide))
            yield Row(number, cells)

    def _misfit(self, line: str, count: int, is_wide: bool) -> str:
        if fault := encoding_fault(line):
            return f"it is {fault}"
        advice = {
            (",", True): "; a decimal comma needs quotes or another separator",
            (BLANKS, False): "; write NA for a missing value",
        }.get((self.separator, is_wide), "")
        model = f"{'the header in ' * (self.model.line < self.first)}line {self.model.line}"
        return f"it has {count} cell{'s' * (count > 1)}, but {model} has {width_of(self.model.cells)}{advice}"


def split(text: str, separator: str) -> list[str] | None:
    """None if a quotation mark is not closed."""
    if "#" in text and (before := _BEFORE_COMMENT.match(text)):
        text = before[1]
    if '"' in text:
        cells = _quoted_cells(text, separator)
    else:
        cells = text.split() if separator == BLANKS else list(map(str.strip, text.split(separator)))
    return list(map(restored, cells)) if cells and "'" in text else cells


def _quoted_cells(text: str, separator: str) -> list[str] | None:
    if text.count('"') % 2:
        return None
    if separator == BLANKS:
        text = " ".join(text.split())
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return None


def width_of(cells: Sequence[object]) -> int:
    """Without the empty cells at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


_SEPARATORS = ("\t", ";", ",", BLANKS)
_NUMBERS_ONLY = re.compile(r"""[\s"]*[-+.\d][-+.\deEdD"]*[\s;,][-+.\deEdD\s;,"]*""")
_CONFIGURATION = re.compile(r"(?:.+n)?\d[-+.,\deEdD]*")
_WORD = re.compile("[A-Za-z]{3}")
_ROWS_TO_TRY = 10


class _Header(NamedTuple):
    line: int
    cells: list[str]
    separator: str
    is_comment: bool
    config: int
    """The position of that column."""

    def fits(self, text: str) -> bool:
        cells = split(text, self.separator) or []
        is_as_wide = width_of(self.cells) <= len(cells) and width_of(cells) <= len(self.cells)
        return is_as_wide and bool(_CONFIGURATION.fullmatch(cells[self.config]))


def read_text(text: Text, heading: Heading) -> Grid:
    header = _find_header(top_lines(text), heading)
    if header is None:
        raise without_table(text, heading.absence)
    for number, line in text.lines(comments=False):
        if number >= header.line:
            break
        if _NUMBERS_ONLY.fullmatch(line) and len(re.findall(r"[^\s;,]+", line)) > 1:
            raise text.refuse(number, f"these numbers stand above the header in line {header.line}")
    if header.separator == "\t" and _is_aligned_by_tabs(header, text):
        header = header._replace(cells=list(filter(None, header.cells)), separator=BLANKS)
    names = Row(header.line, header.cells)
    return Grid(f"{text.path}, line", names, Body(text, header.line + 1, header.separator, names))


def has_header(text: Text, heading: Heading) -> bool:
    """A comment counts only if a row fits it."""
    return _find_header(_before_many_numbers(top_lines(text)), heading, is_expected=False) is not None


def _before_many_numbers(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """No header follows so many lines that begin with a digit."""
    count = 0
    for number, line in lines:
        yield number, line
        if (count := count + line.lstrip()[:1].isdigit()) == _ROWS_TO_TRY:
            return


def top_lines(text: Text) -> Iterator[tuple[int, str]]:
    return islice(text.lines(), limits.LINES_ABOVE_HEADER)


def without_table(text: Text, absence: str) -> CstardbError:
    for number, line in top_lines(text):
        if fault := encoding_fault(line):
            return CstardbError(f"{text.path}: {absence}. Line {number} is {fault}")
    return CstardbError(f"{text.path}: {absence if any(text.lines()) else 'it is empty'}")


def _find_header(
    lines: Iterable[tuple[int, str]], heading: Heading, is_expected: bool = True
) -> _Header | None:
    """A title or a comment may hold the word `config` too. The header is the one that the first row fits."""
    candidates: list[_Header] = []
    for number, line in lines:
        if not (candidates or _WORD.search(line)):
            continue
        comment = COMMENT.match(line)
        if own := _as_header(number, line[comment.end() :] if comment else line, bool(comment), heading):
            candidates = sorted([own, *candidates], key=lambda header: header.is_comment)[:8]
        elif not comment and (fitting := next((header for header in candidates if header.fits(line)), None)):
            return fitting
    return next((header for header in candidates if is_expected or not header.is_comment), None)


def _as_header(number: int, text: str, is_comment: bool, heading: Heading) -> _Header | None:
    for separator in _SEPARATORS:
        cells = split(text, separator)
        if (
            cells
            and (len(cells) > 1 or separator == BLANKS)
            and (config := heading.config(cells)) is not None
        ):
            return _Header(number, cells, separator, is_comment, config)
    return None


def _is_aligned_by_tabs(header: _Header, text: Text) -> bool:
    """Then several tabs are one gap. Otherwise they enclose empty cells."""
    names, body = list(filter(None, header.cells)), text.lines(header.line + 1, comments=False)
    body = islice(body, limits.TABLE_ROWS)
    return not any(" " in name for name in names) and all(len(line.split()) == len(names) for _, line in body)


_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_text(data: bytes) -> bool:
    return not data.startswith((_ZIP, _OLD_EXCEL))


def read_grid(path: Path, data: bytes, sheet: str | None, heading: Heading) -> Grid:
    if data.startswith(_OLD_EXCEL):
        raise CstardbError(f"{path}: this is an old or an encrypted Excel file; save it as plain xlsx or CSV")
    if not is_text(data):
        return read_workbook(path, data, sheet, heading)
    if sheet is not None:
        raise CstardbError(f"{path}: this is no xlsx workbook, so it has no sheet {sheet!r}")
    return read_text(Text(path, data), heading)
