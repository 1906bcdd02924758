"""Collects the rows of many result files, and writes them with one statement for each table."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy.orm import Session

from cstardb.storage import bulk_rows
from cstardb.storage.models import Base, Result


@dataclass(eq=False, slots=True)
class NewResult:
    """Stands for an id in other rows, since only the database may choose one."""

    task_id: int
    builds_on: "NewResult | int | None"
    id: int | None = None


class NewRows:
    def __init__(self) -> None:
        self.results: list[NewResult] = []
        self._rows: dict[tuple[type[Base], str], list[Sequence[Any]]] = defaultdict(list)

    def add(self, model: type[Base], names: str, rows: Iterable[Sequence[Any]]) -> None:
        """`names` lists the columns, with blanks between them."""
        self._rows[model, names] += rows

    def write(self, session: Session, activity_id: int) -> None:
        self._number_results(session, activity_id)
        order = {table.name: position for position, table in enumerate(Base.metadata.sorted_tables)}
        for model, names in sorted(self._rows, key=lambda key: order[key[0].__tablename__]):
            columns = [
                [_id_of(x) for x in values] if name.endswith("id") else values
                for name, *values in zip(names.split(), *self._rows[model, names], strict=True)
            ]
            bulk_rows.insert_rows(session, model, names, zip(*columns, strict=True))

    def _number_results(self, session: Session, activity_id: int) -> None:
        """A scan first, and then the signs that build on it."""
        while ready := [r for r in self.results if r.id is None and not _is_unnumbered(r.builds_on)]:
            rows = ((activity_id, r.task_id, _id_of(r.builds_on)) for r in ready)
            ids = bulk_rows.insert_numbered(session, Result, "activity_id task_id builds_on_id", rows)
            for result, key in zip(ready, ids, strict=True):
                result.id = key


def _is_unnumbered(result: NewResult | int | None) -> bool:
    return isinstance(result, NewResult) and result.id is None


def _id_of(result: NewResult | int | None) -> int | None:
    return result.id if isinstance(result, NewResult) else result
