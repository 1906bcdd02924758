"""Gives the columns of a table their meanings, and checks every cell."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cstardb.analysis.names import is_ln_w, looks_like_weight, means_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.table.cells import (
    NumberError,
    NumberReader,
    Rounding,
    is_missing,
    is_remark,
    read_column,
    read_origins,
)
from cstardb.imports.table.grid import CONFIG, TIME, Block, Cell, Grid, Heading, as_name, config_column
from cstardb.imports.table.reader import CutShortError, read_grid
from cstardb.options.common import Names, listed
from cstardb.options.imports import TableImport
from cstardb.text.value_checks import odd_character

REPLICA, THERMALISED = "replica", "thermalised"
WEIGHT, LN_W, SIGN, SIGN_OF = "weight", "ln_w", "sign", "sign_"

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_NEARLY_SPECIAL = re.compile(rf"({REPLICA}|{SIGN})(s|_?[(\[].*)")


def _config_of_header(names: Sequence[str]) -> int | None:
    """openQCD heads its table of reweighting factors with `nc`."""
    position = config_column(names)
    is_of_factors = len(names) > 1 and names[0] == "nc" and looks_like_weight(names[1])
    return 0 if position is None and is_of_factors else position


ONE_ROW_EACH = Heading(
    _config_of_header,
    "no line names a column `config`; a table needs a header such as `config,weight,plaquette`",
)


def read_table(options: TableImport, journal: Journal) -> "Table":
    path = Path(options.file)
    grid = read_grid(path, journal.read(path, limits.TABLE_MIB), options.sheet, ONE_ROW_EACH)
    return Table(grid, options, journal)


class Entry(NamedTuple):
    place: str
    replica: str | None
    number: int
    values: dict[str, float]
    """By column, without the missing ones."""


class Table:
    """The checked contents of a grid, wherever that came from."""

    def __init__(self, grid: Grid, options: TableImport, journal: Journal) -> None:
        self._grid, self._names = grid, list(map(_meaning, grid.names))
        self.place, self.is_modulus = grid.place(grid.header.line), options.modulus
        self._ignored, self._factors = self._named(options.ignore), self._named(options.weight)
        self.only_observables = self._named(options.observables)
        """The columns that only look like a weight."""
        self.replacing = self._named(options.replace)
        """The columns that take the place of a built-in observable."""
        self._check_header()

        config = config_column(self._names) or 0
        used = {x: n for n, x in enumerate(self._names) if x and x not in self._ignored and n != config}
        replica = used.pop(REPLICA, None)
        self._check_options(used)
        body = _whole_body(grid, journal)
        for name in [x for x, n in used.items() if self._is_observable(x) and _has_remarks(body, n)]:
            journal.warn(f"{self.place}: the column {name} holds words and no number, so it is left out")
            del used[name]
        self.columns = [*used, WEIGHT] if self._factors and WEIGHT not in used else list(used)
        self.observables = list(filter(self._is_observable, used))

        positions = [config, *used.values()]
        numbers = NumberReader((cells[n] for cells in body.rows for n in positions), options.decimal)
        origins = zip(body.lines, read_origins(grid, body, config, replica, numbers), strict=True)
        self.entries = [Entry(grid.place(line), *origin, {}) for line, origin in origins]
        for name, position in used.items():
            advice = "; --ignore leaves a column out" if name in self.observables else ""
            column = read_column(grid, body, position, _reader_of(name, numbers), advice)
            for entry, value in zip(self.entries, column, strict=True):
                if value is not None:
                    entry.values[name] = value
        self._settle_weights()
        self._require_one_row_each()

    def _refuse(self, cause: str) -> CstardbError:
        return CstardbError(f"{self.place}: {cause}")

    def _named(self, texts: Names | None) -> list[str]:
        """Commas separate names, unless they are part of one."""
        names = [
            _meaning(word)
            for text in listed(texts)
            for word in ([text] if _meaning(text) in self._names else text.split(","))
        ]
        if unknown := [name for name in names if not name or name not in self._names]:
            known = ", ".join(filter(None, self._names))[:200]
            raise self._refuse(f"there is no column {unknown[0]!r}; it has {known}")
        return names

    def _is_observable(self, name: str) -> bool:
        return not (name in (WEIGHT, LN_W, SIGN, *self._factors) or name.startswith(SIGN_OF))

    def _check_header(self) -> None:
        seen, explained = set[str](), {*self._ignored, *self._factors, *self.only_observables}
        for name in filter(None, self._names):
            meaning = CONFIG[0] if name in CONFIG else name
            if name not in self._ignored:
                if meaning in seen:
                    raise self._refuse(f"duplicate column: {meaning!r} appears twice")
                seen.add(meaning)
            if len(name) > limits.NAME_CHARACTERS:
                cause = f"is too long; the limit is {limits.NAME_CHARACTERS} characters"
                raise self._refuse(f"the column name {name[:40]!r} {cause}")
            if not name.isprintable():
                raise self._refuse(f"the column name {name[:40]!r} has {odd_character(name)}")
            if name not in explained and (near := _NEARLY_SPECIAL.fullmatch(name)):
                raise self._refuse(
                    f"the column {name!r} would be a mere observable; call it `{near[1]}` if it is that"
                )

    def _check_options(self, used: dict[str, int]) -> None:
        factors = self._factors
        for name in factors:
            if name not in used or factors.count(name) > 1 or (means_weight(name) and name != WEIGHT):
                raise self._refuse(
                    f"--weight names each factor of the weight once, and {name} cannot be one of them"
                )
        if factors and WEIGHT in used and WEIGHT not in factors:
            raise self._refuse("there is a column `weight`; add it to --weight, or --ignore it")
        for name in (*self.only_observables, *self.replacing):
            if name not in used or not self._is_observable(name):
                raise self._refuse(f"the column {name} cannot be an observable under that name")
        has_weight = bool(factors) or WEIGHT in used or LN_W in used
        if self.is_modulus and not has_weight:
            raise self._refuse("--modulus needs a weight; name its columns with --weight")
        if SIGN in used and not has_weight:
            raise self._refuse(
                "a column `sign` would enter no weight: call it sign_<flavour> if it is that of one flavour, "
                "or name all factors of the weight with --weight"
            )

    def _settle_weights(self) -> None:
        for entry in self.entries:
            if self._factors:
                _multiply(entry, self._factors)
            weight = entry.values.get(WEIGHT, 0)
            if self.is_modulus and weight < 0:
                raise CstardbError(f"{entry.place}: the weight is negative, so it is no modulus")
            if not self.is_modulus and entry.values.get(SIGN, 0) * weight < 0:
                raise CstardbError(
                    f"{entry.place}: `sign` contradicts `weight`, which must include the sign; if it does not, "
                    "give --modulus"
                )
        if self._factors:
            if not any(WEIGHT in entry.values for entry in self.entries):
                raise self._refuse(f"no row has all of {', '.join(self._factors)}")
            self._leave_out_the_same_weight()

    def _leave_out_the_same_weight(self) -> None:
        """openQCD prints the factors beside their product, and either may be taken."""
        others = [x for x in self.observables if looks_like_weight(x) and x not in self.only_observables]
        names = [*others, *self._factors]
        rows = [x.values for x in self.entries if all(name in x.values for name in names)]
        if not (others and rows):
            return
        errors = {name: Rounding(row[name] for row in rows).error for name in names}
        for row in rows:
            tolerance = sum(errors[name](row[name]) / abs(row[name]) for name in names if row[name])
            if not math.isclose(math.prod(row[name] for name in others), row[WEIGHT], rel_tol=2 * tolerance):
                return
        self.observables = [name for name in self.observables if name not in others]

    def _require_one_row_each(self) -> None:
        for column in (name for name in self.columns if name in TIME):
            times: dict[tuple[str | None, int], float] = {}
            for place, replica, number, values in self.entries:
                if column in values and times.setdefault((replica, number), values[column]) != values[column]:
                    raise CstardbError(
                        f"{place}: {column} of configuration {number} differs from that in an earlier row. If "
                        "these are the time slices of a correlator, use `cstardb import correlators`"
                    )
        *others, last = self.entries
        if others and _SUMMARY.fullmatch(last.replica or "") and others[-1].replica != last.replica:
            raise CstardbError(
                f"{last.place}: {last.replica!r} seems to sum up the other rows; delete that row"
            )


def _whole_body(grid: Grid, journal: Journal) -> Block:
    lines, rows = list[int](), list[Sequence[Cell]]()
    try:
        for block in replace(grid, body=_within_limits(grid)).blocks(journal):
            lines += block.lines
            rows += block.rows
    except CutShortError as error:
        journal.warn(f"{error}. That row is left out")
    if not rows:
        raise grid.refuse(grid.header.line, "no row follows the header")
    return Block(lines, rows)


def _within_limits(grid: Grid) -> Iterator[Block]:
    """Empty cells count too."""
    rows = cells = 0
    for block in grid.body:
        for line, row in zip(*block, strict=True):
            rows, cells = rows + 1, cells + max(len(row), len(grid.header.cells))
            if rows > limits.TABLE_ROWS or cells > limits.TABLE_CELLS:
                raise grid.refuse(
                    line,
                    f"the limit for one table is {limits.TABLE_ROWS} rows and {limits.TABLE_CELLS} cells; "
                    "import it in parts",
                )
        yield block


def _meaning(cell: Cell) -> str:
    return LN_W if is_ln_w(name := as_name(cell)) else name


def _has_remarks(body: Block, position: int) -> bool:
    filled = (cells[position] for cells in body.rows if not is_missing(cells[position]))
    return is_remark(next(filled, "")) and all(map(is_remark, filled))


def _reader_of(column: str, numbers: NumberReader) -> Callable[[Cell], float | None]:
    """A weight may be of any size, and the total sign may be 0."""
    if column == SIGN or column.startswith(SIGN_OF):
        return partial(_read_sign, numbers, (1, -1, 0) if column == SIGN else (1, -1))
    return numbers.read_any if column == WEIGHT else numbers.read


def _read_sign(numbers: NumberReader, allowed: Sequence[int], cell: Cell) -> float | None:
    if (value := numbers.read(cell)) not in (None, *allowed):
        raise NumberError("is neither +1 nor -1; if the column holds no signs, rename it or --ignore it")
    return value


def _multiply(entry: Entry, names: Sequence[str]) -> None:
    """A row that lacks a factor has no weight."""
    factors = [entry.values[name] for name in names if name in entry.values]
    entry.values.pop(WEIGHT, None)
    if len(factors) == len(names):
        entry.values[WEIGHT] = product = math.prod(factors)
        if not math.isfinite(product) or (all(factors) and not product):
            raise CstardbError(
                f"{entry.place}: the product does not fit a floating-point number; give `ln_w`"
            )
