"""Gives the columns of a table their meanings, and checks every cell."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from cstardb.analysis.names import is_ln_w, looks_like_weight, means_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.configurations import Stored
from cstardb.imports.journal import Journal
from cstardb.imports.store import Store
from cstardb.imports.table.cells import (
    NumberError,
    NumberReader,
    Rounding,
    fault_of,
    is_missing,
    is_remark,
    read_configuration,
    read_replica,
)
from cstardb.imports.table.grid import CONFIG, TIME, Cell, Grid, Row, as_name, config_column
from cstardb.imports.table.reader import CutShortError
from cstardb.storage.models import Ensemble
from cstardb.text.characters import encoding_fault, odd_character

REPLICA, THERMALISED = "replica", "thermalised"
WEIGHT, LN_W, SIGN, SIGN_OF = "weight", "ln_w", "sign", "sign_"

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_NEARLY_SPECIAL = re.compile(rf"({REPLICA}|{SIGN})(s|_?[(\[].*)")


class Entry(NamedTuple):
    place: str
    replica: str | None
    number: int
    values: dict[str, float]
    """By column, without the missing ones."""


class Options(NamedTuple):
    """What the user says of the columns."""

    ignore: Sequence[str] = ()
    weight: Sequence[str] = ()
    """Their product is the weight."""
    modulus: bool = False
    observables: Sequence[str] = ()
    replace: Sequence[str] = ()


class Table:
    def __init__(self, grid: Grid, options: Options, decimal: str | None, journal: Journal) -> None:
        self._grid, self._names = grid, list(map(_meaning, grid.header.cells))
        self._config = config_column(self._names) or 0
        self.options = options = options._replace(
            ignore=self._named(options.ignore),
            weight=self._named(options.weight),
            observables=self._named(options.observables),
            replace=self._named(options.replace),
        )
        self._check_header(ignored := set(options.ignore))
        self.place = grid.place(grid.header.line)
        used = {
            name: n
            for n, name in enumerate(self._names)
            if name and name not in ignored and n != self._config
        }
        self._replica = used.pop(REPLICA, None)
        self._check_options(used)
        rows = _all_rows(grid, journal)
        if not rows:
            raise grid.refuse(grid.header.line, "no row follows the header")
        for name in [name for name, n in used.items() if self._is_observable(name) and _has_remarks(rows, n)]:
            journal.warn(f"{self.place}: the column {name} holds words and no number, so it is left out")
            del used[name]
        self._columns, self.columns = used, [*used, *[WEIGHT] * bool(options.weight and WEIGHT not in used)]
        self.observables = list(filter(self._is_observable, used))
        positions = [self._config, *used.values()]
        self._numbers = NumberReader((row.cells[n] for row in rows for n in positions), decimal)
        self.entries = [self._entry(row) for row in rows]
        if options.weight:
            if not any(WEIGHT in entry.values for entry in self.entries):
                raise grid.refuse(grid.header.line, f"no row has all of {', '.join(options.weight)}")
            self._leave_out_the_same_weight()
        for name in (name for name in used if name in TIME):
            self._refuse_time_slices(name)
        *others, last = self.entries
        if others and _SUMMARY.fullmatch(last.replica or "") and others[-1].replica != last.replica:
            raise grid.refuse(
                rows[-1].line, f"{last.replica!r} seems to sum up the other rows; delete that row"
            )

    def _named(self, texts: Iterable[str]) -> list[str]:
        """Commas separate names, unless they are part of one."""
        names = [
            _meaning(word)
            for text in texts
            for word in ([text] if _meaning(text) in self._names else text.split(","))
        ]
        if unknown := [name for name in names if not name or name not in self._names]:
            known = ", ".join(filter(None, self._names))[:200]
            raise self._grid.refuse(
                self._grid.header.line, f"there is no column {unknown[0]!r}; it has {known}"
            )
        return names

    def _is_observable(self, name: str) -> bool:
        return not (_weighs(name) or name in self.options.weight)

    def _check_options(self, used: dict[str, int]) -> None:
        line, options, factors = self._grid.header.line, self.options, self.options.weight
        for name in factors:
            if name not in used or factors.count(name) > 1 or (means_weight(name) and name != WEIGHT):
                raise self._grid.refuse(
                    line, f"--weight names each factor of the weight once, and {name} cannot be one of them"
                )
        if factors and WEIGHT in used and WEIGHT not in factors:
            raise self._grid.refuse(line, "there is a column `weight`; add it to --weight, or --ignore it")
        for name in (*options.observables, *options.replace):
            if name not in used or not self._is_observable(name):
                raise self._grid.refuse(line, f"the column {name} cannot be an observable under that name")
        has_weight = bool(factors) or WEIGHT in used or LN_W in used
        if options.modulus and not has_weight:
            raise self._grid.refuse(line, "--modulus needs a weight; name its columns with --weight")
        if SIGN in used and not has_weight:
            raise self._grid.refuse(
                line,
                "a column `sign` would enter no weight: call it sign_<flavour> if it is that of one flavour, "
                "or name all factors of the weight with --weight",
            )

    def _leave_out_the_same_weight(self) -> None:
        """openQCD prints the factors beside their product, and either may be taken."""
        others = [x for x in self.observables if looks_like_weight(x) and x not in self.options.observables]
        names = [*others, *self.options.weight]
        rows = [x.values for x in self.entries if all(name in x.values for name in names)]
        if not (others and rows):
            return
        errors = {name: Rounding(row[name] for row in rows).error for name in names}
        for row in rows:
            tolerance = sum(errors[name](row[name]) / abs(row[name]) for name in names if row[name])
            if not math.isclose(math.prod(row[name] for name in others), row[WEIGHT], rel_tol=2 * tolerance):
                return
        self.observables = [name for name in self.observables if name not in others]

    def _check_header(self, ignored: set[str]) -> None:
        line, seen = self._grid.header.line, set[str]()
        for position, name in enumerate(self._names, 1):
            if fault := encoding_fault(name):
                raise self._grid.refuse(line, f"the name of column {position} is {fault}")
        for name in filter(None, self._names):
            meaning = CONFIG[0] if name in CONFIG else name
            if meaning in seen and name not in ignored:
                raise self._grid.refuse(line, f"duplicate column: {meaning!r} appears twice")
            if len(name) > limits.NAME_CHARACTERS:
                cause = f"is too long; the limit is {limits.NAME_CHARACTERS} characters"
                raise self._grid.refuse(line, f"the column name {name[:40]!r} {cause}")
            if not name.isprintable():
                raise self._grid.refuse(line, f"the column name {name[:40]!r} has {odd_character(name)}")
            is_explained = name in (*ignored, *self.options.weight, *self.options.observables)
            if not is_explained and (near := _NEARLY_SPECIAL.fullmatch(name)):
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
                name in self._columns and self._is_observable(name) and "not a number" in str(error)
            )
            raise self._grid.refuse(row.line, fault_of(row.cells[position], name, error, advice)) from None
        if self.options.weight:
            self._multiply(values, row.line)
        if self.options.modulus and values.get(WEIGHT, 0) < 0:
            raise self._grid.refuse(row.line, "the weight is negative, so it is no modulus")
        if not self.options.modulus and values.get(SIGN, 0) * values.get(WEIGHT, 0) < 0:
            raise self._grid.refuse(
                row.line,
                "`sign` contradicts `weight`, which must include the sign; if it does not, give --modulus",
            )
        return Entry(self._grid.place(row.line), replica, number, values)

    def _multiply(self, values: dict[str, float], line: int) -> None:
        """A row that lacks a factor has no weight."""
        factors = [values[name] for name in self.options.weight if name in values]
        values.pop(WEIGHT, None)
        if len(factors) == len(self.options.weight):
            values[WEIGHT] = product = math.prod(factors)
            if not math.isfinite(product) or (all(factors) and not product):
                raise self._grid.refuse(line, "the product does not fit a floating-point number; give `ln_w`")


def _all_rows(grid: Grid, journal: Journal) -> list[Row]:
    rows: list[Row] = []
    try:
        for row in replace(grid, rows=_within_limits(grid)).padded(journal):
            rows.append(row)
    except CutShortError as error:
        journal.warn(f"{error}. That row is left out")
    return rows


def _within_limits(grid: Grid) -> Iterator[Row]:
    cells = 0
    for count, row in enumerate(grid.rows, 1):
        cells += max(len(row.cells), len(grid.header.cells))
        if count > limits.TABLE_ROWS or cells > limits.TABLE_CELLS:
            raise grid.refuse(
                row.line,
                f"the limit for one table is {limits.TABLE_ROWS} rows and {limits.TABLE_CELLS} cells; "
                "import it in parts",
            )
        yield row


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


# Numbers that agree to so many digits do not do so by chance.
_TELLING_DIGITS = 6


class Value(NamedTuple):
    configuration: Stored
    number: float
    place: str
    what: str
    """With `place`, it names the cell in a refusal."""


@dataclass(frozen=True)
class Rows:
    store: Store
    ensemble: Ensemble
    table: Table
    again: bool
    joined: list[tuple[Entry, str, Stored]]
    """With the label of each configuration."""

    @property
    def is_export(self) -> bool:
        """`export table` always writes this column, and hardly anything else does."""
        return THERMALISED in self.table.columns

    def column(self, name: str) -> Iterator[Value]:
        for entry, label, stored in self.joined:
            if name in entry.values:
                yield Value(stored, entry.values[name], entry.place, f"{name} of {label}")

    def rounding(self, name: str) -> Rounding:
        return Rounding(value.number for value in self.column(name))

    def may_be_copy(self, name: str) -> bool:
        """Whether a number that is a stored one but for rounding is meant as that one, and not as a correction."""
        return self.is_export or (not self.again and self.rounding(name).digits >= _TELLING_DIGITS)

    def warn(self, message: str) -> None:
        self.store.journal.warn(f"{self.table.place}: {message}")
