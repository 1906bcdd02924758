"""Finds a table in an xlsx file."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.grid import COMMENT, Cell, Grid, Heading, Row, as_text
from cstardb.text.characters import without_invisible


class _Text(str):
    """A cell that is marked as plain text, by an apostrophe that does not show. It is no comment."""


def read_workbook(path: Path, data: bytes, sheet: str | None, heading: Heading) -> Grid:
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
    for position, (line, cells) in enumerate(rows[: limits.LINES_ABOVE_HEADER]):
        names = [COMMENT.sub("", as_text(cells[0]), count=1) if _is_comment(cells) else cells[0], *cells[1:]]
        if heading.config(names) is not None and (any(names[1:]) or not _is_comment(cells)):
            return Grid(
                source, Row(line, names), [x for x in rows[position + 1 :] if not _is_comment(x.cells)]
            )
    return None


def _is_comment(cells: Any) -> bool:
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
