"""Finds the header and the separator of a table in a text file, and splits its lines."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.grid import COMMENT, HASH, NO_HEADER, Grid, Row, config_column
from cstardb.text.cells import restored
from cstardb.text.characters import encoding_fault, without_invisible

_BLANKS = " "
_SEPARATORS = ("\t", ";", ",", _BLANKS)
_EMPTY = re.compile(r"""[\s;,"\x1a]*""")
_BEFORE_COMMENT = re.compile(rf"""((?:[^"#]|"[^"]*")*[\s;,]){HASH}(?!#+\s*(?:[;,]|$))""")
_NUMBERS_ONLY = re.compile(r"""[\s"]*[-+.\d][-+.\deEdD"]*[\s;,][-+.\deEdD\s;,"]*""")
_CONFIGURATION = re.compile(r"(?:.+n)?\d[-+.,\deEdD]*")


class _Header(NamedTuple):
    line: int
    cells: list[str]
    separator: str
    is_comment: bool

    def fits(self, text: str) -> bool:
        cells, position = _split(text, self.separator) or [], config_column(self.cells) or 0
        is_as_wide = _width(self.cells) <= len(cells) and _width(cells) <= len(self.cells)
        return is_as_wide and bool(_CONFIGURATION.fullmatch(cells[position]))


def read_text(path: Path, text: str) -> Grid:
    if "\0" in text:
        raise CstardbError(f"{path}: this is no table: it holds binary data")
    lines = []
    for number, line in enumerate(without_invisible(text).split("\n"), 1):
        if len(line) > limits.LINE_CHARACTERS:
            raise CstardbError(f"{path}, line {number}: it is over {limits.LINE_CHARACTERS} characters long")
        if not _EMPTY.fullmatch(line):
            lines.append((number, line))
    header = _find_header(lines[: limits.LINES_ABOVE_HEADER])
    if header is None:
        for number, line in lines[: limits.LINES_ABOVE_HEADER]:
            if fault := encoding_fault(line):
                raise CstardbError(f"{path}: {NO_HEADER}. Line {number} is {fault}")
        raise CstardbError(f"{path}: {NO_HEADER if lines else 'it is empty'}")
    content = [(number, line) for number, line in lines if not COMMENT.match(line)]
    for number, line in content:
        if number < header.line and _NUMBERS_ONLY.fullmatch(line) and len(re.findall(r"[^\s;,]+", line)) > 1:
            raise CstardbError(
                f"{path}, line {number}: these numbers stand above the header in line {header.line}"
            )
    body = [(number, line) for number, line in content if number > header.line]
    if header.separator == "\t" and _is_aligned_by_tabs(header, body):
        header = header._replace(cells=list(filter(None, header.cells)), separator=_BLANKS)
    return Grid(f"{path}, line", Row(header.line, header.cells), _rows(path, header, body))


def _find_header(lines: Sequence[tuple[int, str]]) -> _Header | None:
    """A title or a comment may hold the word `config` too. The header is the one that the first row fits."""
    candidates: list[_Header] = []
    for number, line in lines:
        comment = COMMENT.match(line)
        if own := _as_header(number, line[comment.end() :] if comment else line, bool(comment)):
            candidates = sorted([own, *candidates], key=lambda header: header.is_comment)[:8]
        elif not comment and (fitting := next((header for header in candidates if header.fits(line)), None)):
            return fitting
    return next(iter(candidates), None)


def _as_header(number: int, text: str, is_comment: bool) -> _Header | None:
    for separator in _SEPARATORS:
        cells = _split(text, separator)
        if cells and (len(cells) > 1 or separator == _BLANKS) and config_column(cells) is not None:
            return _Header(number, cells, separator, is_comment)
    return None


def _is_aligned_by_tabs(header: _Header, body: Sequence[tuple[int, str]]) -> bool:
    """Then several tabs are one gap. Otherwise they enclose empty cells."""
    names = list(filter(None, header.cells))
    return not any(" " in name for name in names) and all(len(line.split()) == len(names) for _, line in body)


def _rows(path: Path, header: _Header, body: Sequence[tuple[int, str]]) -> Iterator[Row]:
    least, most = _width(header.cells), len(header.cells)
    for number, line in body:
        cells = _split(line, header.separator)
        if cells is None:
            raise CstardbError(f"{path}, line {number}: a quotation mark is not closed")
        # Under a comma, surplus cells may be the halves of decimal commas, even if the last is empty.
        is_wide = (len(cells) - (not cells[-1]) if header.separator == "," else _width(cells)) > most
        if is_wide or len(cells) < least:
            if fault := encoding_fault(line):
                raise CstardbError(f"{path}, line {number}: it is {fault}")
            advice = {
                (",", True): "; a decimal comma needs quotes or another separator",
                (_BLANKS, False): "; write NA for a missing value",
            }.get((header.separator, is_wide), "")
            raise CstardbError(
                f"{path}, line {number}: it has {len(cells)} cell{'s' * (len(cells) > 1)}, "
                f"but the header in line {header.line} has {least}{advice}"
            )
        yield Row(number, cells)


def _split(text: str, separator: str) -> list[str] | None:
    cells = _cells(text, separator)
    return list(map(restored, cells)) if cells and "'" in text else cells


def _cells(text: str, separator: str) -> list[str] | None:
    if "#" in text and (before := _BEFORE_COMMENT.match(text)):
        text = before[1]
    if '"' not in text:
        return text.split() if separator == _BLANKS else [cell.strip() for cell in text.split(separator)]
    if text.count('"') % 2:
        return None
    if separator == _BLANKS:
        text = " ".join(text.split())
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return None


def _width(cells: Sequence[str]) -> int:
    """Without the empty cells at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width
