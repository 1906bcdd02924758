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

    @property
    def place(self) -> str:
        return self.place_of(0)

    def place_of(self, t: int) -> str:
        return f"{self.where} {self.lines[min(t, len(self.lines) - 1)]}" if self.lines else self.where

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
    stated: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The symmetry, flavours and labels that an exported table states: each one's text and its place."""
    _count: int = 0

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
