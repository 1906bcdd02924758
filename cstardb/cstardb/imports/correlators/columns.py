"""Gives the columns of a table of correlators their meanings."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise

from cstardb.analysis.names import looks_like_weight
from cstardb.errors import CstardbError
from cstardb.imports.correlators.channels import names_the_channel
from cstardb.imports.correlators.series import Reading
from cstardb.imports.table.grid import TIME, Cell, Grid, Heading, as_name, config_column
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
