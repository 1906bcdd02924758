"""Finds the header and the separator of a table in a text file."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.grid import COMMENT, Grid, Heading, Row
from cstardb.imports.table.lines import BLANKS, Body, Text, split, width_of
from cstardb.text.characters import encoding_fault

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
