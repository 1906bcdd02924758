"""Writes CSV. The apostrophe that spreadsheets use keeps text from being read as a formula or a comment."""

import csv
import io
import re
from collections.abc import Iterable
from typing import NamedTuple

# Text that has apostrophes of its own before such a start gets one more, so that all text can be restored.
_NEEDS_APOSTROPHE = re.compile(r"'*(?:[-=+@\t\r#%!]|//)")
# `import table` may take these for a separator or the start of a comment, unless they are quoted.
_NEEDS_QUOTES = re.compile(r"[;#\t\r]|^'[%!/]")


class Number(NamedTuple):
    """One that is already spelled out, such as -0.31(2)."""

    text: str

    def __str__(self) -> str:
        return self.text


def as_csv(rows: Iterable[Iterable[object]], for_import: bool = False) -> str:
    """None is an empty cell, and numbers keep all their digits. A table `for_import` is read by scripts too."""
    buffer, line_end = io.StringIO(), "\n" if for_import else "\r\n"
    plain = csv.writer(buffer, lineterminator=line_end)
    quoting = csv.writer(buffer, lineterminator=line_end, quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        cells = [protected(cell) if isinstance(cell, str) else cell for cell in row]
        needs_quotes = for_import and any(isinstance(x, str) and _NEEDS_QUOTES.search(x) for x in cells)
        (quoting if needs_quotes else plain).writerow(cells)
    return buffer.getvalue()


def protected(text: str) -> str:
    return f"'{text}" if _NEEDS_APOSTROPHE.match(text) else text


def restored(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _NEEDS_APOSTROPHE.match(cell) else cell
