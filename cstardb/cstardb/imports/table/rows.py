"""A table's rows, each joined to its configuration in the catalogue."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cstardb.imports.configurations import Stored
from cstardb.imports.store import Store
from cstardb.imports.table.entries import THERMALISED, Entry, Table
from cstardb.imports.table.rounding import Rounding
from cstardb.storage.models import Ensemble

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
