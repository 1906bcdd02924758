"""What a page consists of, and its tables as HTML cells, JSON and CSV."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Select, func, select
from sqlalchemy.orm import Session

from cstardb.records.results import ProvenanceNode
from cstardb.text.cells import as_csv

Row = dict[str, Any]


class Cell(NamedTuple):
    """A value that HTML shows in a way of its own. JSON and CSV get the value."""

    value: Any
    text: str | None = None
    link: str | None = None
    """From the root of the site."""
    style: str = ""
    """A class of the style sheet."""
    share: float | None = None
    """For a progress bar."""


@dataclass(frozen=True)
class Table:
    key: str
    title: str
    count: int
    rows: Callable[[slice], list[Row]]
    if_empty: str | None = None
    """Without it, an empty table is left out of the HTML."""
    hidden: tuple[str, ...] = ()
    """Columns for JSON and CSV alone."""

    @classmethod
    def of(cls, key: str, title: str, rows: Iterable[Row], **options: Any) -> "Table":
        listed = list(rows)
        return cls(key, title, len(listed), listed.__getitem__, **options)

    @classmethod
    def of_query(
        cls,
        key: str,
        title: str,
        session: Session,
        query: Select[*tuple[Any, ...]],
        convert: Callable[[Any], list[Row]],
        **options: Any,
    ) -> "Table":
        """Only the rows of one page are fetched."""
        count = session.scalar(select(func.count()).select_from(query.order_by(None).subquery())) or 0

        def rows(part: slice) -> list[Row]:
            return convert(session.execute(query.slice(*part.indices(count)[:2])).all())

        return cls(key, title, count, rows, **options)

    def as_data(self) -> list[Row]:
        return [{name: _as_data(cell) for name, cell in row.items()} for row in self.rows(slice(None))]

    def as_csv(self) -> str:
        rows = self.as_data()
        values = (
            [", ".join(map(str, x)) if isinstance(x, list) else x for x in row.values()] for row in rows
        )
        return as_csv([*rows[:1], *values])


def _as_data(value: Any) -> Any:
    if isinstance(value, Cell):
        return _as_data(value.value)
    if isinstance(value, list | tuple):
        return list(map(_as_data, value))
    if isinstance(value, datetime):
        return value.isoformat()
    is_json = (
        value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    )
    return value if is_json else str(value)


class Picture(NamedTuple):
    link: str
    caption: str


@dataclass(frozen=True)
class Page:
    title: str
    parts: Sequence[Table | Picture]
    facts: Row = field(default_factory=dict)
    warnings: Sequence[str] = ()
    form: str | None = None
    """The name of a macro in the template."""
    tree: ProvenanceNode | None = None
    status: int = 200

    @property
    def tables(self) -> dict[str, Table]:
        tables = {part.key: part for part in self.parts if isinstance(part, Table)}
        return tables | ({"facts": Table.of("facts", "", [self.facts])} if self.facts else {})


def rounded(value: float | None, form: str = ".6g") -> Cell:
    return Cell(value, "" if value is None else format(value, form), style="number")
