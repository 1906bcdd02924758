"""Splits the lines of a text file into cells, one line at a time."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.cut_number import seems_cut
from cstardb.imports.table.grid import COMMENT, HASH, Row
from cstardb.text.cells import restored
from cstardb.text.characters import encoding_fault, without_invisible
from cstardb.text.files import decode_in_pieces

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
