"""Rows as a CSV file or an xlsx workbook. Text stays text in both, and numbers keep all their digits."""

import csv
import io
import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cstardb.errors import CstardbError
from cstardb.text.cells import protected, restored

Rows = Sequence[Sequence[object]]
"""The header comes first."""

_NEEDS_QUOTES = re.compile(r"""[,;"#\t\r\n]|^'[%!/]""")
_WORKBOOK_ROWS, _WORKBOOK_COLUMNS = 1 << 20, 1 << 14
_LONGEST_LINE = 1 << 24


def names_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def as_csv(rows: Rows) -> bytes:
    return "".join(",".join(map(_csv_cell, row)) + "\n" for row in rows).encode()


def as_workbook(path: Path, rows: Rows, command: str) -> bytes:
    import openpyxl

    if len(rows) > _WORKBOOK_ROWS or len(rows[0]) > _WORKBOOK_COLUMNS:
        raise CstardbError(
            f"{path}: {len(rows)} rows of {len(rows[0])} columns are too many for a workbook; write CSV instead"
        )
    book, data = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("cstardb")
    sheet.freeze_panes = "A2"
    for row in rows:
        sheet.append([_workbook_cell(sheet, value) for value in row])
    book.save(data)
    with zipfile.ZipFile(data, "a") as package:
        package.comment = _mark(command)
    return data.getvalue()


def is_workbook_of(command: str, path: Path) -> bool:
    """A spreadsheet drops the zip file's comment when it saves, so a workbook that was worked on has none."""
    try:
        with zipfile.ZipFile(path) as package:
            return package.comment == _mark(command)
    except zipfile.BadZipFile:
        return False


def written_rows(path: Path) -> Iterator[list[str]]:
    """Those of a file from `as_csv`. A ValueError says that another program has saved it."""
    with path.open(encoding="utf-8", newline="") as file:
        try:
            for row in csv.reader(map(_whole_line, iter(lambda: file.readline(_LONGEST_LINE), ""))):
                yield list(map(restored, row))
        except csv.Error as error:
            raise ValueError(error) from None


def _whole_line(line: str) -> str:
    if not line.endswith("\n") or line.endswith("\r\n"):
        raise ValueError("an export ends its lines otherwise")
    return line


def _mark(command: str) -> bytes:
    return f"Written by cstardb {command}".encode()


def _csv_cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(int(value) if isinstance(value, bool) else value)
    text = protected(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _workbook_cell(sheet: Any, value: object) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if value is None or isinstance(value, int):
        return None if value is None else int(value)
    # openpyxl would round a number to 16 digits, and take text such as =1+1 for a formula.
    text = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
    if cell.data_type == "s" and protected(text) != text:
        cell.quotePrefix = True
    return cell
