"""Finds a table in an xlsx file."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.grid import (
    COMMENT,
    Block,
    Cell,
    Grid,
    Heading,
    Line,
    Row,
    as_text,
    find_header,
    without_invisible,
)

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ROWS_OF_A_BLOCK = 100


class _Text(str):
    """A cell that is marked as plain text, by an apostrophe that does not show. It is no comment."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(path: Path, data: bytes, sheet: str | None, heading: Heading) -> Grid:
    if data.startswith(_OLD_EXCEL):
        raise CstardbError(f"{path}: this is an old or an encrypted Excel file; save it as plain xlsx or CSV")
    if not is_workbook(data):
        raise CstardbError(f"{path}: this is no xlsx workbook, so it has no sheet {sheet!r}")
    sheets = _sheets(path, data)
    if sheet is not None and sheet not in sheets:
        raise CstardbError(f"{path}: there is no sheet {sheet!r}; it has {', '.join(sheets)}")
    grids = {
        name: _grid(f"{path}, sheet {name}, row", sheets[name], heading)
        for name in ([sheet] if sheet else sheets)
    }
    found = {name: grid for name, grid in grids.items() if grid}
    if len(found) > 1:
        raise CstardbError(
            f"{path}: the sheets {', '.join(found)} each hold a table; choose one with --sheet"
        )
    if not found:
        raise CstardbError(f"{path}: {heading.absence}")
    return found.popitem()[1]


def _grid(source: str, rows: list[Row], heading: Heading) -> Grid | None:
    if not (header := find_header(map(_as_line, rows[: limits.LINES_ABOVE_HEADER]), heading)):
        return None
    body = [row for row in rows if row.line > header.row.line and not _is_comment(row.cells)]
    parts = (body[n : n + _ROWS_OF_A_BLOCK] for n in range(0, len(body), _ROWS_OF_A_BLOCK))
    return Grid(source, header.row, [Block(*zip(*part, strict=True)) for part in parts])


def _as_line(row: Row) -> Line:
    if not _is_comment(row.cells):
        return Line(row.line, row.cells, False)
    return Line(row.line, [COMMENT.sub("", as_text(row.cells[0]), count=1), *row.cells[1:]], True)


def _is_comment(cells: Sequence[Cell]) -> bool:
    first = next(cell for cell in cells if cell != "")
    return not isinstance(first, _Text) and bool(COMMENT.match(as_text(first)))


def _sheets(path: Path, data: bytes) -> dict[str, list[Row]]:
    import openpyxl

    try:
        _check_size(path, zipfile.ZipFile(io.BytesIO(data)))
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=x) for x in (True, False)
            )
            sheets, cells = dict[str, list[Row]](), 0
            for own in values.worksheets:
                rows = sheets[own.title] = []
                for row in _rows(own, formulas[own.title]):
                    # A row is filled up to its last cell, however few it has.
                    if (cells := cells + max(len(row.cells), 1)) > limits.TABLE_CELLS:
                        raise CstardbError(
                            f"{path}: the limit for a workbook is {limits.TABLE_CELLS} cells, empty ones included"
                        )
                    if row.cells.count("") < len(row.cells):
                        rows.append(row)
            return sheets
    except CstardbError:
        raise
    # openpyxl passes on whatever its zip and XML readers raise.
    except Exception as error:
        raise CstardbError(
            f"{path}: it is damaged or no xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None


def _check_size(path: Path, package: zipfile.ZipFile) -> None:
    """To count the XML elements is a hundred times as quick as to read them."""
    members = package.infolist()
    if sum(member.file_size for member in members) > limits.TABLE_MIB << 20:
        raise CstardbError(
            f"{path}: unpacked it has over {limits.TABLE_MIB} MB, which is the limit for a table"
        )
    texts = (package.read(member) for member in members if member.filename.endswith(".xml"))
    if sum(x.count(b"<") - x.count(b"</") + x.count(b"<row") for x in texts) > limits.WORKBOOK_ELEMENTS:
        raise CstardbError(
            f"{path}: the limit for a workbook is about {limits.WORKBOOK_ELEMENTS // 2} rows and cells; save it as CSV"
        )


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    # The size that a sheet states may be wrong, and would then cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for line, (own, written) in enumerate(pairs, 1):
        yield Row(line, list(map(_cell, own, written)))


def _cell(cell: Any, written: Any) -> Cell:
    if type(cell.value) in (int, float):
        return float(cell.value)
    if cell.value is None:
        # A formula that was never calculated is no missing value. Its text gets refused as a number.
        return "" if written is None or cell.data_type == "str" else str(written)
    text = without_invisible(str(cell.value)).strip()
    return _Text(text) if cell.style_array.quotePrefix else text
