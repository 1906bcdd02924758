"""Tells the files of `export table` from a user's own tables, and from exports that a user has worked on.

A CSV file has no room for a mark that other programs would not trip over, so it is known by its content.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import select, text
from sqlalchemy.orm import Session

from cstardb.exports.sheets import is_workbook_of, written_rows
from cstardb.storage.database import Database
from cstardb.storage.models import Configuration, Flavour, GaugeField, Measurement, Replica, Sign

COMMAND = "export table"

VIEWS = (
    *("configurations", "signs", "factors", "spectra", "weights"),
    *("flow", "correlators", "measurements", "imported_correlators"),
)
"""Those that can be exported."""

_LEADING = re.compile(r"replica config (trajectory )?thermalised weight (sign )?(ln_w )?")
_PLAQUETTES = ("plaquette_su3", "plaquette_u1")


def is_earlier_table(database: Database, path: Path) -> bool:
    if is_workbook_of(COMMAND, path):
        return True
    try:
        header = next(rows := written_rows(path))
        with database.read() as session:
            return _is_view(session, header) or _is_table(session, header, rows)
    except (ValueError, OverflowError):
        return False


def _is_view(session: Session, header: list[str]) -> bool:
    if header[:1] != ["ensemble"]:
        return False
    empty = (session.execute(text(f"SELECT * FROM v_{view} WHERE 1 = 0")) for view in VIEWS)
    return any(list(rows.keys()) == header for rows in empty)


def _is_table(session: Session, header: list[str], rows: Iterator[list[str]]) -> bool:
    """It has the export's own columns in their order, and no sign or observable that the catalogue never had."""
    if not (leading := _LEADING.match(" ".join([*header, ""]))):
        return False
    further = header[len(leading[0].split()) :]
    signs = {name: _signs(session, name) for name in further if name.startswith("sign_")}
    observables = {name: _values(session, name) for name in further if name not in signs}
    for row in rows:
        numbers = {name: float(cell) for name, cell in zip(header[1:], row[1:], strict=True) if cell}
        place = row[0], numbers.get("config")
        if not (
            _is_one_weight(numbers)
            and all((*place, numbers[name]) in known for name, known in signs.items() if name in numbers)
            and all(numbers[name] in known for name, known in observables.items() if name in numbers)
        ):
            return False
    return all((signs | observables).values())


def _is_one_weight(numbers: dict[str, float]) -> bool:
    """`weight` follows from `sign` and `ln_w`, less a whole number, unless one of them was edited."""
    if not (weight := numbers.get("weight")):
        return True
    if numbers.get("sign") != math.copysign(1, weight) or "ln_w" not in numbers or not math.isfinite(weight):
        return False
    offset = round(numbers["ln_w"] - math.log(abs(weight)))
    return math.isclose(abs(weight), math.exp(numbers["ln_w"] - offset), rel_tol=1e-14, abs_tol=1e-300)


def _signs(session: Session, column: str) -> set[object]:
    query = (
        select(Replica.name, Configuration.number, Sign.sign)
        .join_from(Replica, Configuration)
        .join(Sign, Sign.field_id == Configuration.field_id)
        .join(Flavour, (Flavour.operator_id == Sign.operator_id) & (Flavour.kappa == Sign.kappa))
    )
    return set(map(tuple, session.execute(query.where(Flavour.name == column.removeprefix("sign_")))))


def _values(session: Session, name: str) -> set[object]:
    plaquettes = session.scalars(select(getattr(GaugeField, name))) if name in _PLAQUETTES else ()
    return {*plaquettes, *session.scalars(select(Measurement.value).filter_by(name=name))} - {None}
