"""Gives the columns of a table their meanings, and checks every cell."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cstardb.analysis.names import is_ln_w, means_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.table.cells import fault_of, read_configuration, read_replica
from cstardb.imports.table.grid import CONFIG, TIME, Cell, Grid, Row, as_name, config_column
from cstardb.imports.table.numbers import NumberError, NumberReader, is_missing, is_remark
from cstardb.text.characters import encoding_fault, odd_character

REPLICA, THERMALISED = "replica", "thermalised"
WEIGHT, LN_W, SIGN, SIGN_OF = "weight", "ln_w", "sign", "sign_"

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_NEARLY_SPECIAL = re.compile(rf"({REPLICA}|{WEIGHT}|{SIGN})(s|_?[(\[].*)")


class Entry(NamedTuple):
    place: str
    replica: str | None
    number: int
    values: dict[str, float]
    """By column, without the missing ones."""


class Table:
    def __init__(self, grid: Grid, ignore: Sequence[str], decimal: str | None, journal: Journal) -> None:
        self._grid, self._names = grid, list(map(_meaning, grid.header.cells))
        self._config = config_column(self._names) or 0
        self._check_header(ignored := set(map(_meaning, ignore)))
        self.place = grid.place(grid.header.line)
        used = {
            name: n
            for n, name in enumerate(self._names)
            if name and name not in ignored and n != self._config
        }
        self._replica = used.pop(REPLICA, None)
        if SIGN in used and WEIGHT not in used and LN_W not in used:
            raise grid.refuse(
                grid.header.line,
                "a column `sign` would enter no weight: call it sign_<flavour> if it is that of one flavour, "
                "or `weight` if it is the whole weight",
            )
        rows = list(grid.padded(journal))
        if not rows:
            raise grid.refuse(grid.header.line, "no row follows the header")
        for name in [name for name, n in used.items() if not _weighs(name) and _has_remarks(rows, n)]:
            journal.warn(f"{self.place}: the column {name} holds words and no number, so it is left out")
            del used[name]
        self._columns, self.columns = used, list(used)
        self.observables = [name for name in used if not _weighs(name)]
        positions = [self._config, *used.values()]
        self._numbers = NumberReader((row.cells[n] for row in rows for n in positions), decimal)
        self.entries = [self._entry(row) for row in rows]
        for name in (name for name in used if name in TIME):
            self._refuse_time_slices(name)
        *others, last = self.entries
        if others and _SUMMARY.fullmatch(last.replica or "") and others[-1].replica != last.replica:
            raise grid.refuse(
                rows[-1].line, f"{last.replica!r} seems to sum up the other rows; delete that row"
            )

    def _check_header(self, ignored: set[str]) -> None:
        line, seen = self._grid.header.line, set[str]()
        if unknown := ignored - set(self._names):
            raise self._grid.refuse(line, f"there is no column {min(unknown)!r} to ignore")
        for position, name in enumerate(self._names, 1):
            if fault := encoding_fault(name):
                raise self._grid.refuse(line, f"the name of column {position} is {fault}")
        for name in filter(None, self._names):
            meaning = CONFIG[0] if name in CONFIG else name
            if meaning in seen and name not in ignored:
                raise self._grid.refuse(line, f"duplicate column: {meaning!r} appears twice")
            if len(name) > limits.NAME_CHARACTERS:
                raise self._grid.refuse(line, f"the column name {name[:40]!r} is too long")
            if not name.isprintable():
                raise self._grid.refuse(line, f"the column name {name[:40]!r} has {odd_character(name)}")
            if name not in ignored and means_weight(name) and not _weighs(name):
                raise self._grid.refuse(
                    line,
                    f"the column {name!r} would be a mere observable; give a weight as `weight` or `ln_w`",
                )
            if name not in ignored and (near := _NEARLY_SPECIAL.fullmatch(name)):
                raise self._grid.refuse(
                    line, f"the column {name!r} would be a mere observable; call it `{near[1]}` if it is that"
                )
            seen |= {meaning} - ignored

    def _refuse_time_slices(self, column: str) -> None:
        times: dict[tuple[str | None, int], float] = {}
        for place, replica, number, values in self.entries:
            if column in values and times.setdefault((replica, number), values[column]) != values[column]:
                raise CstardbError(
                    f"{place}: {column} of configuration {number} differs from that in an earlier row. If these "
                    "are the time slices of a correlator, use `cstardb import correlators`"
                )

    def _entry(self, row: Row) -> Entry:
        name, position, values = CONFIG[0], self._config, {}
        try:
            replica, number = read_configuration(row.cells[position], self._numbers)
            if self._replica is not None:
                name, position = REPLICA, self._replica
                replica = read_replica(row.cells[position], replica)
            for name, position in self._columns.items():
                if (value := self._numbers.read(row.cells[position])) is not None:
                    values[name] = _checked(name, value)
        except NumberError as error:
            advice = "; --ignore leaves a column out" * (
                name in self._columns and not _weighs(name) and "not a number" in str(error)
            )
            raise self._grid.refuse(row.line, fault_of(row.cells[position], name, error, advice)) from None
        if values.get(SIGN, 0) * values.get(WEIGHT, 0) < 0:
            raise self._grid.refuse(row.line, "`sign` contradicts `weight`, which must include the sign")
        return Entry(self._grid.place(row.line), replica, number, values)


def _meaning(cell: Cell) -> str:
    return LN_W if is_ln_w(name := as_name(cell)) else name


def _weighs(column: str) -> bool:
    return column in (WEIGHT, LN_W, SIGN) or column.startswith(SIGN_OF)


def _has_remarks(rows: Sequence[Row], position: int) -> bool:
    filled = (row.cells[position] for row in rows if not is_missing(row.cells[position]))
    return is_remark(next(filled, "")) and all(map(is_remark, filled))


def _checked(name: str, value: float) -> float:
    if (name == SIGN or name.startswith(SIGN_OF)) and abs(value) != 1 and (name != SIGN or value):
        raise NumberError("is neither +1 nor -1")
    if name != WEIGHT and abs(value) >= limits.LARGEST_VALUE:
        raise NumberError(f"is too large: the limit is {limits.LARGEST_VALUE:g}")
    return value
