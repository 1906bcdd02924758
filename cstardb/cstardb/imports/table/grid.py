"""A table as cells, before they are given a meaning, and the search for its header.

A `Grid` is all that the reader of a format has to make.
"""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.text.cells import restored
from cstardb.text.value_checks import QUOTES, column_name

Cell = str | float
"""A spreadsheet has numbers of its own, which need no reading."""

CONFIG = ("config", "configuration", "cnfg", "cfg")
TIME = ("t", "time", "x0", "timeslice", "time_slice", "slice", "t/a", "x0/a")
BLANKS = " "

_QUOTES = set(QUOTES + "'\"`")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
# A spreadsheet's errors begin like a comment.
_HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?])"
COMMENT = re.compile(rf"""\s*["']?(?:{_HASH}|%|//|!)[#%/!\s]*""")
_BEFORE_COMMENT = re.compile(rf"""((?:[^"#]|"[^"]*")*[\s;,]){_HASH}(?!#+\s*(?:[;,]|$))""")
_CONFIGURATION = re.compile(r"(?:.+n)?\d[-+.,\deEdD]*")
_LETTER = re.compile("[a-cf-zA-CF-Z]")  # Other than that of an exponent.
_MOST_CANDIDATES = 8


class Row(NamedTuple):
    line: int
    cells: Sequence[Cell]


class Block(NamedTuple):
    """Some consecutive rows. A table is read block by block, which is quick and takes little memory."""

    lines: Sequence[int]
    rows: Sequence[Sequence[Cell]]

    def column(self, position: int) -> list[Cell]:
        return [cells[position] for cells in self.rows]


@dataclass(frozen=True)
class Grid:
    source: str
    """The file, and what its lines are called: `a.csv, line`."""
    header: Row
    body: Iterable[Block]
    """It may be gone through more than once."""

    def __post_init__(self) -> None:
        if len(self.header.cells) > limits.COLUMNS:
            raise self.refuse(self.header.line, f"it has over {limits.COLUMNS} columns, which is the limit")

    @cached_property
    def names(self) -> list[str]:
        return names_of(self.header.cells)

    def place(self, line: int) -> str:
        return f"{self.source} {line}"

    def refuse(self, line: int, cause: str) -> CstardbError:
        return CstardbError(f"{self.place(line)}: {cause}")

    def blocks(self, journal: Journal) -> Iterator[Block]:
        """Their rows have a cell for each name."""
        for block in self.body:
            if not all(self.names) or set(map(len, block.rows)) != {len(self.names)}:
                block = Block(block.lines, [self._fitted(*row, journal) for row in zip(*block, strict=True)])
            if (block := self._without_headers(block)).rows:
                yield block

    @cached_property
    def _unnamed(self) -> list[int]:
        return [position for position, name in enumerate(self.names) if not name]

    def _fitted(self, line: int, cells: Sequence[Cell], journal: Journal) -> Sequence[Cell]:
        """Only the first column may have values but no name."""
        width = len(self.names)
        cells = [*cells, *[""] * (width - len(cells))]
        for position in (*self._unnamed, *range(width, len(cells))):
            if cells[position] == "":
                continue
            if position:
                raise self.refuse(line, f"column {position + 1} has a value, but no name in the header")
            journal.warn(
                f"{self.place(self.header.line)}: the first column has no name, so it is taken for an index "
                "and left out"
            )
        return cells[:width]

    def _without_headers(self, block: Block) -> Block:
        """Files that were joined with cat repeat their header."""
        column = block.column(config_column(self.names) or 0)
        # A header has letters in this column, where rows seldom have any.
        if not _LETTER.search("".join(map(str, column))):
            return block
        kept = [
            n for n, x in enumerate(block.rows) if str(column[n])[-1:].isdigit() or names_of(x) != self.names
        ]
        return Block([block.lines[n] for n in kept], [block.rows[n] for n in kept])


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def as_name(cell: Cell) -> str:
    """Quotes of any kind around it are no part of it."""
    text = as_text(cell)
    return column_name(text[1:-1] if len(text) > 2 and {text[0], text[-1]} <= _QUOTES else text)


def names_of(cells: Sequence[Cell]) -> list[str]:
    return list(map(as_name, cells[: width_of(cells)]))


def width_of(cells: Sequence[Cell]) -> int:
    """Without the empty cells at the end."""
    width = len(cells)
    while width and cells[width - 1] == "":
        width -= 1
    return width


def config_column(names: Sequence[str]) -> int | None:
    return next((names.index(name) for name in CONFIG if name in names), None)


def without_invisible(text: str) -> str:
    return text if text.isascii() else _INVISIBLE.sub("", text)


def split(lines: Sequence[str], separator: str) -> list[list[str]] | None:
    """The cells of each line. None if a quotation mark is not closed, or a cell is too long."""
    text = "".join(lines)
    if "#" in text:
        lines = [before[1] if (before := _BEFORE_COMMENT.match(line)) else line for line in lines]
    if '"' in text and any(line.count('"') % 2 for line in lines):
        return None
    if separator == BLANKS:
        lines = list(map(" ".join, map(str.split, lines)))
    try:
        # A quotation mark that opens a cell takes in the next line, so the last one needs a successor.
        *rows, _ = csv.reader([*lines, ""], delimiter=separator, skipinitialspace=True)
    except csv.Error:
        return None
    if separator != BLANKS:
        rows = [list(map(str.strip, cells)) for cells in rows]
    if "'" in text:
        rows = [list(map(restored, cells)) for cells in rows]
    return rows if len(rows) == len(lines) else None


class Line(NamedTuple):
    """One at the top of a text or a sheet."""

    number: int
    content: str | Sequence[Cell]
    """Without the mark of a comment."""
    is_comment: bool

    def separators(self) -> list[str]:
        """Those that it may have if it is a header."""
        if not isinstance(self.content, str):
            return [BLANKS]
        if not _LETTER.search(self.content):
            return []
        return [*(x for x in "\t;," if x in self.content), BLANKS]

    def cells(self, separator: str) -> Sequence[Cell]:
        if not isinstance(self.content, str):
            return self.content
        rows = split([self.content], separator)
        return rows[0] if rows else []


class Heading(NamedTuple):
    """How a kind of table is recognised."""

    config: Callable[[Sequence[str]], int | None]
    """Where a header with these names has its configurations. None if they are no header."""
    absence: str = ""
    """What to say of a file without a header."""


class Header(NamedTuple):
    row: Row
    separator: str
    config: int
    is_comment: bool
    has_rows: bool = False

    def fits(self, line: Line) -> bool:
        cells, own = line.cells(self.separator), self.row.cells
        # A sheet leaves out the empty cells at the end of a row.
        least = width_of(own) if isinstance(line.content, str) else self.config + 1
        is_as_wide = least <= len(cells) and width_of(cells) <= len(own)
        return is_as_wide and bool(_CONFIGURATION.fullmatch(as_text(cells[self.config])))


def find_header(lines: Iterable[Line], heading: Heading) -> Header | None:
    """A title or a comment may hold the word `config` too. The header is the one that the first row fits.

    Among several, or if no row fits any, it is the last that is no comment.
    """
    candidates: list[Header] = []
    for line in lines:
        if header := _as_header(line, heading):
            if not any(x.row.cells == header.row.cells and not x.is_comment for x in candidates):
                candidates = sorted([header, *candidates], key=lambda x: x.is_comment)[:_MOST_CANDIDATES]
        elif not line.is_comment and (fitting := next((x for x in candidates if x.fits(line)), None)):
            return fitting._replace(has_rows=True)
    return candidates[0] if candidates else None


def _as_header(line: Line, heading: Heading) -> Header | None:
    for separator in line.separators():
        cells = line.cells(separator)
        if (names := names_of(cells)) and (config := heading.config(names)) is not None:
            return Header(Row(line.number, cells), separator, config, line.is_comment)
    return None
