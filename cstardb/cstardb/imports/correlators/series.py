"""What the reader of a format is told, and what it gives.

It gives a `Series` for each configuration and source, and judges nothing: `storing.store_correlator` does that for
all formats. A format that holds arrays gets its series from `Reading.real_values` and `series_of`.
"""

import math
import re
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.options.imports import CorrelatorFormat

PARTS = ("real", "imag")
DUPLICATE_ADVICE = ". If it is another source, give it a label of its own, with --source or a column `source`"

_FIELDS = {"re": "real", "r": "real", "real": "real", "im": "imag", "i": "imag", "imag": "imag"}


class Origin(NamedTuple):
    """What a correlator was measured on, as far as that is known."""

    replica: str | None = None
    number: int | None = None
    source: str = ""
    x0: int | None = None
    """The time of the source."""


@dataclass(slots=True)
class Series:
    """The time slices of one source on one configuration."""

    replica: str | None
    number: int
    source: str
    values: "array[float]"
    where: str
    """The file and the place in it. With `lines`, the number of a line completes it."""
    lines: Sequence[int] = ()
    """One for each time slice, or one for all."""
    first: int = 0
    """The time of the first value."""
    states_times: bool = False
    x0: int | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)
    """Each under the key PLACE@NAME, where the place is that of a group or a dataset."""
    chain: str | None = None
    """The name of its replica in the catalogue, once that is known."""
    configuration_id: int = 0
    field_id: int | None = None

    @property
    def last(self) -> int:
        return self.first + len(self.values) - 1

    @property
    def times(self) -> range:
        return range(self.first, self.first + len(self.values))

    @property
    def origin(self) -> Origin:
        return Origin(self.chain, self.number, self.source)

    @property
    def place(self) -> str:
        return self.place_of(0)

    def place_of(self, index: int) -> str:
        return f"{self.where} {self.lines[min(index, len(self.lines) - 1)]}" if self.lines else self.where

    @property
    def title(self) -> str:
        return title_of(Origin(self.replica, self.number, self.source))


@dataclass
class Reading:
    """What all files of one import are read with."""

    name: str
    extent: int
    """The ensemble's number of time slices."""
    journal: Journal
    options: CorrelatorFormat
    has_recipe: bool = False
    stated: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The symmetry, flavours and labels that an exported table states: each one's text and its place."""
    weights: dict[str, str] = field(default_factory=dict)
    """The columns that are left out although they are named like a weight, each with its place."""
    _count: int = 0

    def option(self, name: str, value: object = None) -> str:
        """As the user has to write it."""
        if not self.has_recipe:
            return f"--{name}" if value is None else f"--{name} {value}"
        setting = "" if value is None else f" = {value}" if value in (0, "N") else f' = "{value}"'
        return f"`{name.replace('-', '_')}{setting}` in the recipe"

    def make_room(self, count: int, place: str) -> None:
        """Before that many more values are read."""
        self._count += count
        if self._count > limits.CORRELATOR_VALUES:
            raise CstardbError(
                f"{place}: the import has over {limits.CORRELATOR_VALUES:,} values, which is the limit; split it"
            )

    def choose_part(self, parts: Mapping[str, int], place: str) -> int:
        """Of the columns with the real and the imaginary part, of which one may be absent."""
        if self.options.part is None and "imag" in parts:
            raise CstardbError(f"{place}: the values are complex; choose --part real or --part imag")
        if (part := self.options.part or "real") in parts:
            return parts[part]
        cause = (
            "the values are real, so --part imag finds nothing" if part == "imag" else "there is no real part"
        )
        raise CstardbError(f"{place}: {cause}")

    def real_values(self, values: np.ndarray, place: str) -> np.ndarray:
        """The chosen part of an array [t], [configuration][t] or [configuration][source][t]."""
        if fields := complex_fields(values.dtype):
            parts = [values[fields[part]] for part in PARTS]
        elif values.dtype.kind == "c":
            parts = [values.real, values.imag]
        elif values.ndim > 1 and values.shape[-1] == 2:
            parts = [values[..., 0], values[..., 1]]
        else:
            parts = [values]
        chosen = parts[self.choose_part({part: n for n, part in enumerate(PARTS[: len(parts)])}, place)]
        # Each row costs memory of its own, however short it is.
        self.make_room(max(0, math.prod(chosen.shape[:-1]) * self.extent - values.size), place)
        if not 1 <= chosen.ndim <= 3:
            raise CstardbError(
                f"{place}: its shape {values.shape} is none of [t], [configuration][t] and [configuration][source][t]"
            )
        with np.errstate(over="ignore"):
            return chosen.astype(np.float64)


def series_of(values: np.ndarray, numbers: Sequence[int] | int, origin: Origin, place: str) -> list[Series]:
    """`numbers` are those of the array's rows. With a single one, the rows are that configuration's sources."""
    shape = values.shape
    if values.ndim == 1 or (values.ndim == 2 and isinstance(numbers, int)):
        values = values[np.newaxis]
    numbers = [numbers] if isinstance(numbers, int) else numbers
    if len(numbers) != len(values):
        raise CstardbError(
            f"{place}: the configuration numbers do not fit its shape {shape}: "
            f"there are {len(numbers)} of them, not {len(values)}"
        )
    indices = map(str, range(values.shape[1])) if values.ndim == 3 else [""]
    labels, rows = [joint_label(origin.source, x) for x in indices], values.reshape(-1, shape[-1])
    series = [
        Series(origin.replica, number, label, array("d", row.tobytes()), place, x0=origin.x0)
        for (number, label), row in zip(product(numbers, labels), rows, strict=True)
    ]
    if not (is_fine := np.abs(rows) < limits.LARGEST_VALUE).all():
        index, t = divmod(int(is_fine.argmin()), shape[-1])
        value = rows[index, t]
        fault = f"too large: the limit is {limits.LARGEST_VALUE:g}" if np.isfinite(value) else "not finite"
        raise CstardbError(f"{place}: time slice {t} of {series[index].title} is {value}, which is {fault}")
    return series


def complex_fields(dtype: np.dtype) -> dict[str, str]:
    """Those of a compound type that stands for complex numbers, by their part."""
    names = dtype.names or ()
    fields = {_FIELDS.get(name.lower(), ""): name for name in names if dtype[name].kind == "f"}
    return fields if set(fields) == set(PARTS) and len(names) == 2 else {}


def title_of(origin: Origin) -> str:
    title = f"configuration {origin.number}"
    if origin.replica:
        title += f" of {origin.replica}"
    return f"source {origin.source} on {title}" if origin.source else title


def joint_label(*labels: str) -> str:
    """Of a source that is named in several places, as by its file and its row."""
    return "/".join(filter(None, labels))


def source_label(text: str) -> str:
    """A number has one spelling, whether it comes from `src03`, a table or a spreadsheet."""
    number = re.fullmatch(r"0*([0-9]+)(?:[.,]0)?", text)
    return number[1] if number else text
