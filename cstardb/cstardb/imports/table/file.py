"""Tells a workbook from a text by its content, whatever its name ends in."""

from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.imports.table.grid import Grid, Heading
from cstardb.imports.table.lines import Text
from cstardb.imports.table.text import read_text
from cstardb.imports.table.workbook import read_workbook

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
