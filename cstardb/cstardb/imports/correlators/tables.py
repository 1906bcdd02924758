"""Reads long and wide tables of correlators, and texts that hold one configuration."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, partial
from itertools import pairwise, tee
from operator import itemgetter
from typing import Any

from cstardb.analysis.names import looks_like_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.channels import names_the_channel
from cstardb.imports.correlators.file_names import FileName
from cstardb.imports.correlators.series import (
    DUPLICATE_ADVICE,
    Origin,
    Reading,
    Series,
    joint_label,
    source_label,
)
from cstardb.imports.table.cells import NumberError, NumberReader, read_column, read_origins
from cstardb.imports.table.grid import (
    BLANKS,
    TIME,
    Block,
    Cell,
    Grid,
    Heading,
    Line,
    Row,
    as_name,
    as_text,
    config_column,
    find_header,
    width_of,
)
from cstardb.imports.table.reader import Body, Text
from cstardb.imports.table.workbook import is_workbook, read_workbook
from cstardb.text.notation import some

# `export table --view imported_correlators` writes these, and `name`.
_STATED = ("symmetry", "flavours", "labels")
_MEANINGS = {
    **dict.fromkeys(TIME, "t"),
    **dict.fromkeys(("source", "src"), "source"),
    **{name: name for name in ("replica", "ensemble", "name", *_STATED)},
}
_VALUE = re.compile(r"values?|val|corr|correlator|c|c[(\[]t[)\]]")
_PART = re.compile(r"(?:(?:value|corr|c)[-_.])?(re|real|im|imag|imaginary)(?:[-_.(\[].*)?")
_SLICE = re.compile(r"(.*?)([0-9]{1,9})([)\]]?)")
# A title may begin with a date or with 2pt. Any other number begins a row, so that none is lost to a typing error.
_ROW = re.compile(
    r"""[\s"]*[-+−]?(?:[.,]?\d(?!\d*(?:-?pt|-point|-\d\d-))|(?:nan|inf|infinity|na|n/a|null|none)\b)""",
    re.IGNORECASE,
)
_PLAIN_ROWS = re.compile(rb"(?:[ \t]*+[0-9]++[ \t]++[-+.0-9eE]++[ \t]*+\r?\n)++")
_ROWS_WITHOUT_HEADER = 3
_BY_WIDTH = {1: ["value"], 2: ["t", "value"], 3: ["t", "re", "im"]}
_MANY = "If it holds several configurations, it needs a header like `config,t,value` or `config,t0,t1,t2`"
_NO_HEADER = "no line is the header of a correlator, which is like `config,t,value` or `config,t0,t1,t2`"


def read_table(name: FileName, data: bytes, reading: Reading) -> list[Series]:
    heading, origin, sheet = Heading(_config_of_header, _NO_HEADER), name.origin, reading.options.sheet
    if is_workbook(data) or sheet is not None:
        return _TableReader(read_workbook(name.path, data, sheet, heading), origin, reading).read()
    # A program that has ended well has left no number cut short.
    text = Text(name.path, data + b"\n" if reading.has_recipe else data)
    top, top_again = tee(text.top(_ROWS_WITHOUT_HEADER))
    header = find_header(top, heading)
    if header and (header.has_rows or not header.is_comment):
        return _TableReader(text.grid(header), origin, reading).read()
    names, body = _layout_of_one_configuration(text, top_again, reading)
    grid, number = Grid(f"{name.path}, line", names, body), name.number(_MANY)
    if not (values := _plain_values(grid, body, reading)):
        return _TableReader(grid, origin._replace(number=number), reading).read()
    reading.make_room(len(values), str(name.path))
    lines = range(body.first, body.first + len(values))
    return [Series(origin.replica, number, origin.source, values, grid.source, lines, 0, True, origin.x0)]


def _plain_values(grid: Grid, body: Body, reading: Reading) -> "array[float] | None":
    """The quick way for what programs write: the times in order, plain numbers, and nothing between the lines.

    An import of thousands of such files takes a third less time with it. Any doubt is left to `_TableReader`.
    """
    is_time_and_value = len(grid.names) == 2 and grid.names[0] in TIME and _VALUE.fullmatch(grid.names[1])
    options, rows = reading.options, body.text.data.split(b"\n", body.first - 1)[-1]
    if not is_time_and_value or options.column or options.part == "imag" or options.decimal == "comma":
        return None
    if not _PLAIN_ROWS.fullmatch(rows) or len(words := rows.decode().split()) > 2 * reading.extent:
        return None
    try:
        values = array("d", map(float, words[1::2]))
    except ValueError:
        return None
    is_in_range = all(values) and max(map(abs, values)) < limits.LARGEST_VALUE
    return values if is_in_range and words[::2] == list(_plain_times(reading.extent))[: len(values)] else None


def _config(names: Sequence[str]) -> int | None:
    """The views call that column `number`."""
    position = config_column(names)
    return names.index("number") if position is None and "number" in names else position


def _config_of_header(names: Sequence[str]) -> int | None:
    """A file of one configuration may begin with `config 12, source 3`, which is no header."""
    if (position := _config(names)) is None:
        return None
    stems = [(found := _SLICE.fullmatch(name)) and found[1] for name in names]
    is_wide = ("", "") in pairwise(stems) or any(stem and count > 1 for stem, count in Counter(stems).items())
    is_long = any(name in TIME for name in names) and "" not in stems
    return position if is_long or is_wide else None


def _layout_of_one_configuration(text: Text, top: Iterable[Line], reading: Reading) -> tuple[Row, Body]:
    """It needs no header, so its first row gives the separator and the width."""
    above = []
    for first in top:
        if not first.is_comment and _ROW.match(str(first.content)):
            break
        above.append(first)
    else:
        raise text.without_table(f"no line begins with a number, and {_NO_HEADER}")
    separator = _separator(text, first.number, str(first.content), reading.options.decimal)
    cells = first.cells(separator)
    model = Row(first.number, cells[: (width := width_of(cells))])
    header = find_header(above, Heading(partial(_names_times_and_values, width)))
    nearer = [x for x in above if not x.is_comment and (header is None or x.number > header.row.line)]
    if other := find_header(nearer, Heading(partial(_config_without_times, width))):
        raise text.refuse(other.row.line, f"it names no time slices, so {_NO_HEADER}")
    if header:
        names = model = Row(header.row.line, header.row.cells[: width_of(header.row.cells)])
    elif reading.options.part and width == 2 and not re.fullmatch(r"\d+([.,]0*(e\+0+)?)?", str(cells[0])):
        names = Row(first.number, ["re", "im"])
    elif width in _BY_WIDTH:
        names = Row(first.number, _BY_WIDTH[width])
    else:
        raise text.refuse(
            first.number,
            f"it has {width} cells. A file of one configuration has the columns `t value`, `value` or `t re im`, "
            "or a header that names them. A table needs a header like `config,t,value` or `config,t0,t1,t2`",
        )
    return names, Body(text, first.number, separator, model)


def _config_without_times(width: int, names: Sequence[str]) -> int | None:
    return config_column(names) if _are_words(width, names) else None


def _names_times_and_values(width: int, names: Sequence[str]) -> int | None:
    """A remark such as `# correlator pion` does not."""
    are_known = all(name in TIME or _VALUE.fullmatch(name) or _PART.fullmatch(name) for name in names)
    has_times = _are_words(width, names) and config_column(names) is None and any(x in TIME for x in names)
    return 0 if has_times or (are_known and len(names) >= width) else None


def _are_words(width: int, names: Sequence[str]) -> bool:
    return len(names) == width and all(name[:1].isalpha() for name in names)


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


class _Columns:
    """Their meanings. A wide table has a column for each time slice, and any other has one column of values."""

    def __init__(self, grid: Grid, reading: Reading) -> None:
        self._reading, self.place, self.config = reading, grid.place(grid.header.line), _config(grid.names)
        self.special: dict[str, int] = {}
        self._others: dict[str, int] = {}
        for position, name in enumerate(grid.names):
            group, key = (self.special, _MEANINGS[name]) if name in _MEANINGS else (self._others, name)
            if name and position != self.config:
                if key in group or config_column([name]) is not None:
                    advice = "; if one is the time of the source, call it `source`" if key == "t" else ""
                    raise self._refuse(f"duplicate column: {key!r} appears twice{advice}")
                group[key] = position
        self.time = self.special.get("t")
        self.is_wide = self.time is None and self.config is not None
        slices = self._slices() if self.is_wide else {0: self._choose(self._others, "values")}
        self.first, self.values = min(slices), list(slices.values())
        """The position of each time slice, or that of the one column of values."""
        unused = [name for name, n in self._others.items() if n not in self.values and not _part_of(name)]
        self.attributes = {name: self._others[name] for name in unused if names_the_channel(name)}
        if unused and reading.options.column is None:
            reading.weights |= dict.fromkeys(filter(looks_like_weight, unused), self.place)
            reading.journal.warn(f"these columns are left out: {some(unused, 10)}")

    def _refuse(self, cause: str) -> CstardbError:
        return CstardbError(f"{self.place}: {cause}")

    def _choose(self, candidates: dict[str, int], what: str) -> int:
        reading = self._reading
        if reading.options.column is not None:
            if (wanted := as_name(reading.options.column)) not in candidates:
                raise self._refuse(
                    f"--column must be one of {', '.join(candidates)}, not {reading.options.column!r}"
                )
            return candidates[wanted]
        parts = [(part, position) for name, position in candidates.items() if (part := _part_of(name))]
        plain = [n for name, n in candidates.items() if _VALUE.fullmatch(name)]
        plain = plain or [n for name, n in candidates.items() if name == as_name(reading.name)]
        if len(candidates) == 1 and not parts:
            plain = list(candidates.values())
        found = parts + [("real", position) for position in plain]
        if not found or len(dict(found)) < len(found):
            choice = f"; choose one of {', '.join(candidates)} with --column" if candidates else ""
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


class _TableReader:
    """`origin` holds for all rows, as far as no column says otherwise."""

    def __init__(self, grid: Grid, origin: Origin, reading: Reading) -> None:
        self._grid, self._origin, self._reading = grid, origin, reading
        self._columns = columns = _Columns(grid, reading)
        values = (
            x for block in grid.blocks(reading.journal) for n in columns.values for x in block.column(n)
        )
        self._numbers = NumberReader(values, reading.options.decimal)
        self._times = dict(_plain_times(reading.extent))
        self._by_name: dict[str, list[Series]] = {}
        self._first_rows: dict[str, Row] = {}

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
            if key in _STATED and cells[position] != "":
                self._reading.stated.setdefault(key, (as_text(cells[position]), self._grid.place(line)))
        return [self._without_gaps(series) for series in self._by_name[name]]

    def _read_wide(self) -> None:
        for block in self._grid.blocks(self._reading.journal):
            slices = [self._values(block, position) for position in self._columns.values]
            for line, cells, values in zip(*block, zip(*slices, strict=True), strict=True):
                series = self._new_series(*self._identify(row := Row(line, cells)), row)
                series.values, series.lines, series.first = array("d", values), (line,), self._columns.first

    def _read_long(self) -> None:
        """This loop sees every value, so each distinct configuration and time is read only once."""
        columns, extent = self._columns, self._reading.extent
        keys = [columns.config, *map(columns.special.get, ("replica", "source", "name"))]
        key_of = itemgetter(*used) if (used := [n for n in keys if n is not None]) else lambda _: None
        by_cells: dict[object, Series] = {}
        by_identity: dict[object, Series] = {}
        count = 0
        for block in self._grid.blocks(self._reading.journal):
            values, times = self._values(block, *columns.values), self._times_of(block, count)
            count += len(block.rows)
            for line, cells, t, value in zip(*block, times, values, strict=True):
                if (series := by_cells.get(key := key_of(cells))) is None:
                    if (identity := self._identify(row := Row(line, cells))) not in by_identity:
                        by_identity[identity] = series = self._new_series(*identity, row)
                        series.values, series.lines = array("d", [0]) * extent, array("I", [0]) * extent
                    by_cells[key] = series = by_identity[identity]
                lines: Any = series.lines
                if not lines[t]:
                    series.values[t], lines[t] = value, line
                elif value != series.values[t]:
                    raise self._grid.refuse(
                        line,
                        f"time slice {t} of {series.title} differs from that in line {lines[t]}{DUPLICATE_ADVICE}",
                    )

    def _values(self, block: Block, position: int) -> list[float]:
        return read_column(self._grid, block, position, self._numbers.read_required)

    def _times_of(self, block: Block, before: int) -> Sequence[int]:
        """Without a column, they count the rows."""
        if self._columns.time is not None:
            return read_column(self._grid, block, self._columns.time, self._time)
        if before + len(block.rows) > (extent := self._reading.extent):
            line = block.lines[extent - before]
            raise self._grid.refuse(line, f"it has more values than the ensemble's {extent} time slices")
        return range(before, before + len(block.rows))

    def _time(self, cell: Cell) -> int:
        if (t := self._times.get(cell)) is None:
            t, extent = self._numbers.read_whole(cell), self._reading.extent
            if t is None or not 0 <= t < extent:
                raise NumberError(f"is no time slice of the ensemble; they go from 0 to {extent - 1}")
            self._times[cell] = t
        return t

    def _identify(self, row: Row) -> tuple[str, Origin]:
        (replica, number, source, x0), special = self._origin, self._columns.special
        if (config := self._columns.config) is not None:
            block = Block([row.line], [row.cells])
            ((named, number),) = read_origins(
                self._grid, block, config, special.get("replica"), self._numbers
            )
            replica = named or replica
        if "source" in special:
            label = source_label(as_text(row.cells[special["source"]]))
            source = joint_label(label, "" if x0 is None else str(x0))
        name = as_text(row.cells[special["name"]]) if "name" in special else ""
        return name, Origin(replica, number, source, x0)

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


@cache
def _plain_times(extent: int) -> dict[Cell, int]:
    return {str(t): t for t in range(extent)}
