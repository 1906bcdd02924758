"""Reads long and wide tables of correlators, and the lines of one configuration."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from operator import itemgetter
from typing import Any, TypeVar

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.columns import STATED, Columns
from cstardb.imports.correlators.series import Origin, Reading, Series, source_label
from cstardb.imports.table.cells import fault_of, read_configuration, read_replica
from cstardb.imports.table.grid import Cell, Grid, Row, as_text
from cstardb.imports.table.numbers import NumberError, NumberReader, plain_number

T = TypeVar("T")

DUPLICATE_ADVICE = ". If it is another source, give it a label of its own, with --source or a column `source`"


class TableReader:
    """`origin` holds for all rows, as far as no column says otherwise."""

    def __init__(self, grid: Grid, origin: Origin, reading: Reading) -> None:
        self._grid, self._origin, self._reading = grid, origin, reading
        self._columns = columns = Columns(grid, reading)
        self._numbers = NumberReader(
            (row.cells[n] for row in self._rows() for n in columns.values), reading.decimal
        )
        self._by_name: dict[str, list[Series]] = {}
        self._first_rows: dict[str, Row] = {}

    @property
    def has_only_time_and_value(self) -> bool:
        return self._columns.time == 0 and self._columns.values == [1] and len(self._columns.names) == 2

    def read(self) -> list[Series]:
        if self._columns.is_wide:
            self._read_wide()
        else:
            self._read_long()
        if not self._by_name:
            raise CstardbError(f"{self._columns.place}: no row follows the header")
        name = next(iter(self._by_name)) if len(self._by_name) == 1 else self._reading.name
        if name not in self._by_name:
            raise CstardbError(
                f"{self._columns.place}: the column `name` has {', '.join(self._by_name)}; choose one with --as"
            )
        line, cells = self._first_rows[name]
        for key, position in self._columns.special.items():
            if key in STATED and cells[position] != "":
                self._reading.stated.setdefault(key, (as_text(cells[position]), self._grid.place(line)))
        return [self._without_gaps(series) for series in self._by_name[name]]

    def _rows(self) -> Iterator[Row]:
        return self._grid.padded(self._reading.journal)

    def _read_wide(self) -> None:
        for row in self._rows():
            series = self._new_series(*self._identify(row), row)
            series.values = array("d", (self._cell(row, n, self._value) for n in self._columns.values))
            series.lines, series.first = (row.line,), self._columns.first

    def _read_long(self) -> None:
        """This loop sees every value, so each distinct configuration and time is read only once."""
        columns, extent = self._columns, self._reading.extent
        keys = [columns.config, *map(columns.special.get, ("replica", "source", "name"))]
        key_of = itemgetter(*used) if (used := [n for n in keys if n is not None]) else lambda _: None
        (value_column,), time_column = columns.values, columns.time
        by_cells: dict[object, Series] = {}
        by_identity: dict[object, Series] = {}
        times: dict[Cell, int] = dict(_plain_times(extent))
        for count, row in enumerate(self._rows()):
            line, cells = row
            if (series := by_cells.get(key := key_of(cells))) is None:
                if (identity := self._identify(row)) not in by_identity:
                    by_identity[identity] = series = self._new_series(*identity, row)
                    series.values, series.lines = array("d", [0]) * extent, array("I", [0]) * extent
                by_cells[key] = series = by_identity[identity]
            if time_column is None:
                if (t := count) >= extent:
                    raise self._grid.refuse(
                        line, f"it has more values than the ensemble's {extent} time slices"
                    )
            elif (t := times.get(cells[time_column], -1)) < 0:
                t = times[cells[time_column]] = self._cell(row, time_column, self._time)
            value = plain_number(cells[value_column]) or self._cell(row, value_column, self._value)
            lines: Any = series.lines
            if not lines[t]:
                series.values[t], lines[t] = value, line
            elif value != series.values[t]:
                raise self._grid.refuse(
                    line,
                    f"time slice {t} of {series.title} differs from that in line {lines[t]}{DUPLICATE_ADVICE}",
                )

    def _identify(self, row: Row) -> tuple[str, Origin]:
        (replica, number, source, x0), special = self._origin, self._columns.special
        if self._columns.config is not None:
            named, number = self._cell(
                row, self._columns.config, lambda x: read_configuration(x, self._numbers)
            )
            if "replica" in special:
                named = self._cell(row, special["replica"], lambda cell: read_replica(cell, named))
            replica = named or replica
        if "source" in special:
            labels = source_label(as_text(row.cells[special["source"]])), "" if x0 is None else str(x0)
            source = "/".join(filter(None, labels))
        return as_text(row.cells[special["name"]]) if "name" in special else "", Origin(
            replica, number, source, x0
        )

    def _new_series(self, name: str, origin: Origin, row: Row) -> Series:
        assert origin.number is not None
        self._reading.make_room(self._reading.extent, self._grid.place(row.line))
        series = Series(origin.replica, origin.number, origin.source, array("d"), self._grid.source)
        columns, series.x0 = self._columns, origin.x0
        series.states_times = columns.is_wide or columns.time is not None
        series.attributes = {
            f"{origin.source}@{key}": as_text(row.cells[n]) for key, n in columns.attributes.items()
        }
        self._by_name.setdefault(name, []).append(series)
        self._first_rows.setdefault(name, row)
        return series

    def _without_gaps(self, series: Series) -> Series:
        """Cuts it to the times from its first to its last."""
        lines: Sequence[int] = series.lines
        if 0 in lines:
            first, *_, last = [t for t, line in enumerate(lines) if line] * 2
            if 0 in (lines := lines[first : last + 1]):
                raise self._grid.refuse(
                    next(filter(None, lines[lines.index(0) :])),
                    f"time slice {first + lines.index(0)} of {series.title} is missing",
                )
            series.first, series.values, series.lines = first, series.values[first : last + 1], lines
        return series

    def _cell(self, row: Row, position: int, read: Callable[[Cell], T]) -> T:
        try:
            return read(row.cells[position])
        except NumberError as error:
            cause = fault_of(row.cells[position], self._columns.names[position], error)
            raise self._grid.refuse(row.line, cause) from None

    def _value(self, cell: Cell) -> float:
        if (value := self._numbers.read(cell)) is None:
            raise NumberError("is a missing value, and a correlator needs all its time slices")
        if abs(value) >= limits.LARGEST_VALUE:
            raise NumberError(f"is too large: the limit is {limits.LARGEST_VALUE:g}")
        return value

    def _time(self, cell: Cell) -> int:
        t, extent = self._numbers.read_whole(cell), self._reading.extent
        if t is None or not 0 <= t < extent:
            raise NumberError(f"is no time slice of the ensemble; they go from 0 to {extent - 1}")
        return t


@cache
def _plain_times(extent: int) -> dict[Cell, int]:
    return {str(t): t for t in range(extent)}
