"""Reads long and wide tables of correlators, and the lines of one configuration."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from operator import itemgetter
from typing import Any, TypeVar

from cstardb.analysis.names import looks_like_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.channels import names_the_channel
from cstardb.imports.correlators.file_names import FileName
from cstardb.imports.correlators.series import Origin, Reading, Series, source_label
from cstardb.imports.table.cells import (
    NumberError,
    NumberReader,
    fault_of,
    plain_number,
    read_configuration,
    read_replica,
)
from cstardb.imports.table.grid import (
    COMMENT,
    TIME,
    Cell,
    Grid,
    Heading,
    Row,
    as_name,
    as_text,
    config_column,
)
from cstardb.imports.table.reader import BLANKS, Body, Text, split, top_lines, width_of, without_table
from cstardb.text.characters import encoding_fault

STATED = ("symmetry", "flavours", "labels")
"""`export table --view imported_correlators` writes these, and `name`."""

_MEANINGS = {
    **dict.fromkeys(TIME, "t"),
    **dict.fromkeys(("source", "src"), "source"),
    **{name: name for name in ("replica", "ensemble", "name", *STATED)},
}
_VALUE = re.compile(r"values?|val|corr|correlator|c|c[(\[]t[)\]]")
_PART = re.compile(r"(?:(?:value|corr|c)[-_.])?(re|real|im|imag|imaginary)(?:[-_.(\[].*)?")
_SLICE = re.compile(r"(.*?)([0-9]{1,9})([)\]]?)")


def _config(cells: Sequence[Cell]) -> int | None:
    """The views call that column `number`."""
    names = [as_name(cell) for cell in cells]
    position = config_column(names)
    return names.index("number") if position is None and "number" in names else position


def _config_of_header(cells: Sequence[Cell]) -> int | None:
    """A file of one configuration may begin with `config 12, source 3`, which is no header."""
    if (position := _config(cells)) is None:
        return None
    names = [as_name(cell) for cell in cells]
    stems = [(found := _SLICE.fullmatch(name)) and found[1] for name in names]
    is_wide = any(a == b == "" for a, b in pairwise(stems)) or any(
        stem and count > 1 for stem, count in Counter(stems).items()
    )
    is_long = any(name in TIME for name in names) and "" not in stems
    return position if is_long or is_wide else None


HEADING = Heading(
    _config_of_header,
    "no line is the header of a correlator, which is like `config,t,value` or `config,t0,t1,t2`",
)


def is_known(name: str) -> bool:
    return name in TIME or bool(_VALUE.fullmatch(name) or _PART.fullmatch(name))


class Columns:
    """A wide table has a column for each time slice. Any other has one column of values."""

    def __init__(self, grid: Grid, reading: Reading) -> None:
        self._grid, self._reading = grid, reading
        self.names = [as_name(cell) for cell in grid.header.cells]
        self.place, self.config = grid.place(grid.header.line), _config(self.names)
        self.special: dict[str, int] = {}
        self._others: dict[str, int] = {}
        for position, name in enumerate(self.names):
            if fault := encoding_fault(name):
                raise self._refuse(f"the name of column {position + 1} is {fault}")
            group, key = (self.special, _MEANINGS[name]) if name in _MEANINGS else (self._others, name)
            if name and position != self.config:
                if key in group or config_column([name]) is not None:
                    raise self._refuse(f"duplicate column: {key!r} appears twice")
                group[key] = position
        self.time = self.special.get("t")
        self.is_wide = self.time is None and self.config is not None
        slices = self._slices() if self.is_wide else {0: self._choose(self._others, "values")}
        self.first, self.values = min(slices), list(slices.values())
        """The position of each time slice, or that of the one column of values."""
        unused = [name for name, n in self._others.items() if n not in self.values and not _part_of(name)]
        self.attributes = {name: self._others[name] for name in unused if names_the_channel(name)}
        if unused and reading.column is None:
            reading.weights |= dict.fromkeys(filter(looks_like_weight, unused), self.place)
            shown = ", ".join(unused[:10]) + ", …" * (len(unused) > 10)
            reading.journal.warn(f"these columns are left out: {shown}")

    def _refuse(self, cause: str) -> CstardbError:
        return self._grid.refuse(self._grid.header.line, cause)

    def _choose(self, candidates: dict[str, int], what: str) -> int:
        reading = self._reading
        if reading.column is not None:
            if (wanted := as_name(reading.column)) not in candidates:
                raise self._refuse(f"--column must be one of {', '.join(candidates)}, not {reading.column!r}")
            return candidates[wanted]
        parts = [(part, position) for name, position in candidates.items() if (part := _part_of(name))]
        plain = [n for name, n in candidates.items() if _VALUE.fullmatch(name)]
        plain = plain or [n for name, n in candidates.items() if name == as_name(reading.name)]
        if len(candidates) == 1 and not parts:
            plain = list(candidates.values())
        found = parts + [("real", position) for position in plain]
        if not found or len(dict(found)) < len(found):
            choice = f"; choose one of {', '.join(candidates)} with --column" * bool(candidates)
            raise self._refuse(f"it is not clear which column holds the {what}{choice}")
        return reading.choose_part(dict(found), self.place)

    def _slices(self) -> dict[int, int]:
        """Columns such as t0, t1, t2 are a family. Beside it there may be others, such as that of the errors."""
        by_stem: dict[str, dict[int, int]] = defaultdict(dict)
        for name, position in self._others.items():
            if found := _SLICE.fullmatch(name):
                family = by_stem[found[1].rstrip("_=([")]
                if family.setdefault(int(found[2]), position) != position:
                    raise self._refuse(f"duplicate column: time slice {int(found[2])} appears twice")
        stems = [stem for stem, family in by_stem.items() if len(family) > 1]
        if "-" in stems or any(f"{stem}-" in by_stem for stem in stems):
            raise self._refuse("it has negative time slices; they count from 0 to T − 1")
        family = by_stem[stems[self._choose({stem: n for n, stem in enumerate(stems)}, "time slices")]]
        times = range(min(family), min(family) + len(family))
        if gaps := [t for t in times if t not in family]:
            raise self._refuse(f"time slice {gaps[0]} is missing")
        return {t: family[t] for t in times}


def _part_of(name: str) -> str | None:
    found = _PART.fullmatch(name.rstrip("0123456789"))
    return found and ("real" if found[1].startswith("re") else "imag")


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


# A title may begin with a date or with 2pt. Any other number begins a row, so that none is lost to a typing error.
_ROW = re.compile(
    r"""[\s"]*[-+−]?(?:[.,]?\d(?!\d*(?:-?pt|-point|-\d\d-))|(?:nan|inf|infinity|na|n/a|null|none)\b)""",
    re.IGNORECASE,
)
_PLAIN_ROWS = re.compile(rb"(?:[ \t]*+[0-9]++[ \t]++[-+.0-9eE]++[ \t]*+\r?\n)++")
_MANY = "If it holds several configurations, it needs a header like `config,t,value` or `config,t0,t1,t2`"
_BY_WIDTH = {1: ["value"], 2: ["t", "value"], 3: ["t", "re", "im"]}


def read_one_configuration(text: Text, name: FileName, reading: Reading) -> list[Series]:
    header, body = _find_columns(text, reading)
    origin, where = name.origin._replace(number=(number := name.number(_MANY))), f"{text.path}, line"
    reader = TableReader(Grid(where, header, body), origin, reading)
    is_plain = reader.has_only_time_and_value and reading.decimal != "comma"
    if not (is_plain and (values := _plain_values(body, reading.extent))):
        return reader.read()
    reading.make_room(len(values), str(text.path))
    lines = range(body.first, body.first + len(values))
    return [Series(origin.replica, number, origin.source, values, where, lines, 0, True, origin.x0)]


def _plain_values(body: Body, extent: int) -> "array[float] | None":
    """The quick way for what programs write: the times in order, plain numbers, and nothing between the lines."""
    rows = body.text.data.split(b"\n", body.first - 1)[-1]
    if not _PLAIN_ROWS.fullmatch(rows) or len(words := rows.decode().split()) > 2 * extent:
        return None
    try:
        values = array("d", map(float, words[1::2]))
    except ValueError:
        return None
    is_in_range = all(values) and max(map(abs, values)) < limits.LARGEST_VALUE
    return values if is_in_range and words[::2] == list(map(str, range(len(values)))) else None


def _find_columns(text: Text, reading: Reading) -> tuple[Row, Body]:
    above: list[tuple[int, str]] = []
    for number, line in top_lines(text):
        if _ROW.match(line):
            break
        above.append((number, line))
    else:
        raise without_table(text, f"no line begins with a number, and {HEADING.absence}")
    separator = _separator(text, number, line, reading.decimal)
    cells = split(line, separator) or []
    first = Row(number, cells[: width_of(cells)])
    header = _header(text, above, separator, len(first.cells))
    if header is None and len(first.cells) not in _BY_WIDTH:
        raise text.refuse(
            number,
            f"it has {len(first.cells)} cells. A file of one configuration has the columns `t value`, `value` or "
            "`t re im`, or a header that names them. A table needs a header like `config,t,value` or `config,t0,t1,t2`",
        )
    names = header or Row(number, _implied(first, reading))
    return names, Body(text, number, separator, header or first)


def _implied(first: Row, reading: Reading) -> list[str]:
    is_pair = (
        reading.part
        and len(first.cells) == 2
        and not re.fullmatch(r"\d+([.,]0*(e\+0+)?)?", str(first.cells[0]))
    )
    return ["re", "im"] if is_pair else _BY_WIDTH[len(first.cells)]


def _separator(text: Text, number: int, line: str, decimal: str | None) -> str:
    line = line.partition("#")[0].strip()
    if ";" in line:
        return ";"
    if "," not in line:
        return BLANKS
    if re.search(r',[\s"]|[\s"],|\.', line) or line.count(",") > len(line.split()):
        return ","
    if len(line.split()) > 1 or decimal == "comma":
        return BLANKS
    # Is 1,5 one number or two? Before a decimal comma, some digits recur.
    rows = [row for _, row in text.lines(number, comments=False)]
    are_times = len({row.partition(",")[0] for row in rows}) == len(rows)
    return "," if decimal or are_times or any("." in row for row in rows) else BLANKS


def _header(text: Text, above: Sequence[tuple[int, str]], separator: str, width: int) -> Row | None:
    """The nearest line that names the columns. A remark such as `# correlator pion` does not."""
    for number, line in reversed(above):
        comment = COMMENT.match(line)
        for own in (separator, BLANKS):
            names = [as_name(cell) for cell in split(line[comment.end() :] if comment else line, own) or []]
            names = names[: width_of(names)]
            if len(names) >= width and all(map(is_known, names)):
                return Row(number, names)
            if len(names) == width and all(name[:1].isalpha() for name in names):
                has_config = config_column(names) is not None
                if has_config and not comment:
                    raise text.refuse(number, f"it names no time slices, so {HEADING.absence}")
                if not has_config and any(name in TIME for name in names):
                    return Row(number, names)
    return None
