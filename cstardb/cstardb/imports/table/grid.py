"""A table as cells, before they are given a meaning."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cstardb.analysis.names import looks_like_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.text.characters import QUOTES
from cstardb.text.value_checks import column_name

Cell = str | float
"""A spreadsheet has numbers of its own, which need no reading."""

CONFIG = ("config", "configuration", "cnfg", "cfg")
TIME = ("t", "time", "x0", "timeslice", "time_slice", "slice", "t/a", "x0/a")

_QUOTES = set(QUOTES + "'\"`")

# A spreadsheet's errors begin like a comment.
HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?])"
COMMENT = re.compile(rf"""\s*["']?(?:{HASH}|%|//|!)[#%/!\s]*""")


class Row(NamedTuple):
    line: int
    cells: Sequence[Cell]


class Heading(NamedTuple):
    """How a kind of table is recognised."""

    config: Callable[[Sequence[Cell]], int | None]
    """Where a header has its column of configurations. None for any other line."""
    absence: str
    """What to say of a file without a header."""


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

    def padded(self, journal: Journal) -> Iterator[Row]:
        """The rows, at least as wide as the header. Only the first column may have values but no name."""
        names = list(map(as_name, self.header.cells))
        width, unnamed = len(names), [n for n, name in enumerate(names) if not name]
        probe = config_column(names) or 0
        for row in self.rows:
            if len(row.cells) != width or unnamed:
                row = Row(row.line, [*row.cells, *[""] * (width - len(row.cells))])
                for position in (n for n in (*unnamed, *range(width, len(row.cells))) if row.cells[n] != ""):
                    if position:
                        raise self.refuse(
                            row.line, f"column {position + 1} has a value, but no name in the header"
                        )
                    journal.warn(
                        f"{self.place(self.header.line)}: the first column has no name, so it is taken for an "
                        "index and left out"
                    )
            # Files that were joined with cat repeat their header.
            cell = row.cells[probe]
            is_name = isinstance(cell, str) and not cell[-1:].isdigit() and as_name(cell) == names[probe]
            if not (is_name and list(map(as_name, row.cells[:width])) == names):
                yield row


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def as_name(cell: Cell) -> str:
    """Quotes of any kind around it are no part of it."""
    text = as_text(cell)
    return column_name(text[1:-1] if len(text) > 2 and {text[0], text[-1]} <= _QUOTES else text)


def config_column(cells: Sequence[Cell]) -> int | None:
    names = [as_name(cell) for cell in cells]
    return next((names.index(name) for name in CONFIG if name in names), None)


def _config_of_table(cells: Sequence[Cell]) -> int | None:
    """openQCD heads its table of reweighting factors with `nc`."""
    names = [as_name(cell) for cell in cells[:2]]
    is_of_factors = len(names) == 2 and names[0] == "nc" and looks_like_weight(names[1])
    position = config_column(cells)
    return 0 if position is None and is_of_factors else position


ONE_ROW_EACH = Heading(
    _config_of_table,
    "no line names a column `config`; a table needs a header such as `config,weight,plaquette`",
)
