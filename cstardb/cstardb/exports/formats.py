"""The bytes of the files that exports write for other programs: workbooks, pyerrors JSON and ms1 files."""

from __future__ import annotations

import copy
import io
import math
import struct
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cstardb.errors import CstardbError
from cstardb.storage.output_files import writing
from cstardb.text.cells import protected

if TYPE_CHECKING:
    from pyerrors import Obs

Rows = Sequence[Sequence[object]]
"""The header comes first."""

MS1_LAYOUTS = ("2.0", "1.6")

_WORKBOOK_ROWS, _WORKBOOK_COLUMNS = 1 << 20, 1 << 14


def names_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def as_workbook(path: Path, rows: Rows) -> bytes:
    """Text stays text, and numbers keep all their digits."""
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
    return data.getvalue()


def _workbook_cell(sheet: Any, value: object) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if value is None or isinstance(value, int):
        return value
    # openpyxl would round a number to 16 digits, and take text such as =1+1 for a formula.
    text = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
    if cell.data_type == "s" and protected(text) != text:
        cell.quotePrefix = True
    return cell


def as_pyerrors_json(named: Mapping[str, Obs], description: dict[str, Any], compressed: bool) -> bytes:
    """It keeps all fluctuations and configuration numbers."""
    from pyerrors.input.json import dump_dict_to_json

    tagged = {name: copy.copy(obs) for name, obs in named.items()}
    for name, obs in tagged.items():
        obs.tag = name
    with writing(Path("a temporary file")), tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / ("draft.json.gz" if compressed else "draft.json")
        dump_dict_to_json(tagged, str(draft), description, gz=compressed)
        return draft.read_bytes()


def as_ms1(ln_w: Mapping[int, float], layout: str) -> bytes:
    """One factor of one part and one source, whose squared norm is written as 0. `ln_w` is by configuration."""
    if layout == "1.6":
        header = struct.pack("<3i", 1, 1, 1)
        records = (struct.pack("<i2d", number, 0, -value) for number, value in ln_w.items())
    else:
        header, shape = struct.pack("<4i", 2, 1, 1, 0), (2, 1, 2, 8)
        records = (
            struct.pack("<5i2d4i2d", number, *shape, 0, 0, *shape, -value, 0)
            for number, value in ln_w.items()
        )
    return header + b"".join(records)
