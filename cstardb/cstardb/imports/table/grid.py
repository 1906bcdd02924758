"""A table as cells, before they are given a meaning."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.text.characters import QUOTES
from cstardb.text.value_checks import column_name

Cell = str | float
"""A spreadsheet has numbers of its own, which need no reading."""

CONFIG = ("config", "configuration", "cnfg", "cfg")
NO_HEADER = "no line names a column `config`; a table needs a header such as `config,weight,plaquette`"

_QUOTES = set(QUOTES + "'\"`")

# A spreadsheet's errors begin like a comment.
HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?])"
COMMENT = re.compile(rf"""\s*["']?(?:{HASH}|%|//|!)[#%/!\s]*""")


class Row(NamedTuple):
    line: int
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Grid:
    source: str
    """The file, and what its lines are called: `a.csv, line`."""
    header: Row
    rows: Iterable[Row]

    def __post_init__(self) -> None:
        if len(self.header.cells) > limits.COLUMNS:
            raise self.refuse(self.header.line, f"it has over {limits.COLUMNS} columns, which is the limit")

    def place(self, line: int) -> str:
        return f"{self.source} {line}"

    def refuse(self, line: int, cause: str) -> CstardbError:
        return CstardbError(f"{self.place(line)}: {cause}")


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def as_name(cell: Cell) -> str:
    """Quotes of any kind around it are no part of it."""
    text = as_text(cell)
    return column_name(text[1:-1] if len(text) > 2 and {text[0], text[-1]} <= _QUOTES else text)


def config_column(cells: Sequence[Cell]) -> int | None:
    names = [as_name(cell) for cell in cells]
    return next((names.index(name) for name in CONFIG if name in names), None)
