"""What the readers of all layouts are told, and what they give."""

import re
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal

PARTS = ("real", "imag")
NEEDS_PART = "the values are complex; choose --part real or --part imag"
NO_IMAGINARY_PART = "the values are real, so --part imag finds nothing"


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
    field_id: int | None = None

    @property
    def last(self) -> int:
        return self.first + len(self.values) - 1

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
    """The options that all files of one import are read with."""

    name: str
    extent: int
    """The ensemble's number of time slices."""
    journal: Journal
    part: str | None = None
    column: str | None = None
    dataset: str | None = None
    numbers: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    ignored: Sequence[str] = ()
    """The attributes that may differ."""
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
        if self.part is None and "imag" in parts:
            raise CstardbError(f"{place}: {NEEDS_PART}")
        if (part := self.part or "real") not in parts:
            raise CstardbError(f"{place}: {NO_IMAGINARY_PART if part == 'imag' else 'there is no real part'}")
        return parts[part]


def title_of(origin: Origin) -> str:
    title = f"configuration {origin.number}" + f" of {origin.replica}" * bool(origin.replica)
    return f"source {origin.source} on {title}" if origin.source else title


def source_label(text: str) -> str:
    """A number has one spelling, whether it comes from `src03`, a table or a spreadsheet."""
    number = re.fullmatch(r"0*([0-9]+)(?:[.,]0)?", text)
    return number[1] if number else text
