"""The steps of `import table`: read and check all of it, then store it in one transaction."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import select

from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.file import NAME
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.configurations import Mention, Stored, store_replica
from cstardb.imports.journal import Journal
from cstardb.imports.store import Incoming, Kind, Store, importing
from cstardb.imports.table.entries import SIGN_OF, WEIGHT, Entry, Table
from cstardb.imports.table.text import read_text
from cstardb.imports.table.workbook import read_workbook
from cstardb.records.exchange import ImportSummary
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_TABLE
from cstardb.storage.database import Database
from cstardb.storage.models.views import current_factor
from cstardb.text.files import decode
from cstardb.weights.signs import fields_of

FIRST_REPLICA = "r1"

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A table that went through a spreadsheet keeps 15 digits.
_SAME = 1e-14

_MEASUREMENTS = Kind(
    "measurements", models.Measurement, "configuration_id name", "value", "compared",
    lambda a, b: math.isclose(a, b, rel_tol=_SAME),
)  # fmt: skip
_SIGNS = Kind("signs", models.Sign, "field_id operator_id kappa", "sign", "compared")
_WEIGHTS = Kind(
    "weights", models.WholeWeight, "ensemble_id configuration_id", "sign ln_w", "compared",
    lambda a, b: a[0] == b[0] and math.isclose(a[1], b[1], rel_tol=_SAME, abs_tol=_SAME),
)  # fmt: skip

Joined = list[tuple[Entry, str, Stored]]
"""With the label of each configuration."""


@dataclass(frozen=True)
class TableImport:
    ensemble: str
    file: Path
    replica: str | None
    ignore: Sequence[str]
    sheet: str | None
    decimal: str | None
    again: bool
    dry_run: bool

    def run(self, database: Database) -> ImportSummary:
        journal, path = Journal(), self.file.absolute()
        table = read_table(path, journal, self.ignore, self.sheet, self.decimal)
        parameters = {**vars(self), "file": str(path)}
        with importing(database, journal, IMPORT_TABLE, parameters, self.again, self.dry_run) as store:
            ensemble = find_ensemble(store.session, self.ensemble)
            flavours = {
                name: _flavour(ensemble, table, name) for name in table.columns if name.startswith(SIGN_OF)
            }
            joined: Joined = []
            groups = self._by_replica(store, ensemble, table)
            for name, entries in groups.items():
                mentions = dict.fromkeys((entry.number for entry in entries), Mention())
                replica = store_replica(store, ensemble.simulation, name, mentions)
                joined += [(x, replica.label(x.number), replica.configurations[x.number]) for x in entries]
            _store_signs(store, ensemble, joined, flavours)
            _store_weights(store, ensemble, joined)
            _store_measurements(
                store, ensemble, joined, [x for x in table.columns if x not in (WEIGHT, *flavours)]
            )
        return journal.summary(store.recorded_id, self.ensemble, list(groups), self.dry_run)

    def _by_replica(self, store: Store, ensemble: models.Ensemble, table: Table) -> dict[str, list[Entry]]:
        """A name in another letter case is that of the known replica."""
        query = select(models.Replica.name).filter_by(simulation_id=ensemble.simulation_id)
        known = sorted(store.session.scalars(query), key=natural_order)
        spellings = {name.lower(): name for name in known} | {name: name for name in known}
        chosen = self.replica and NAME.check("the name of a replica", self.replica)
        groups = defaultdict(list)
        for entry in table.entries:
            if not (entry.replica or chosen or len(known) < 2):
                raise CstardbError(
                    f"{table.place}: {ensemble.name} has the replicas {', '.join(known)}, and the table does not "
                    "say which is meant; add a column `replica`, or give --replica"
                )
            name = entry.replica or chosen or next(iter(known), FIRST_REPLICA)
            if chosen and name.lower() != chosen.lower():
                raise CstardbError(f"{entry.place}: the replica is {name}, but --replica says {chosen}")
            groups[spellings.get(name) or spellings.setdefault(name.lower(), name)].append(entry)
        if known and (new := sorted(set(groups) - set(known), key=natural_order)):
            store.journal.warn(
                f"{ensemble.name} had no replica {', '.join(new)}, so these rows are new configurations "
                f"and join nothing in {', '.join(known)}"
            )
        return {name: groups[name] for name in sorted(groups, key=natural_order)}


def read_table(
    path: Path, journal: Journal, ignore: Sequence[str], sheet: str | None, decimal: str | None
) -> Table:
    """By its content, whatever its name ends in."""
    data = journal.read(path, limits.TABLE_MIB)
    if data.startswith(_OLD_EXCEL):
        raise CstardbError(f"{path}: this is an old or an encrypted Excel file; save it as plain xlsx or CSV")
    if sheet is not None and not data.startswith(_ZIP):
        raise CstardbError(f"{path}: this is no xlsx workbook, so it has no sheet {sheet!r}")
    grid = read_workbook(path, data, sheet) if data.startswith(_ZIP) else read_text(path, decode(path, data))
    return Table(grid, ignore, decimal, journal)


def _flavour(ensemble: models.Ensemble, table: Table, column: str) -> models.Flavour:
    fitting = [f for f in ensemble.flavours if SIGN_OF + f.name.lower() == column]
    if len(fitting) != 1:
        names = ", ".join(f.name for f in ensemble.flavours) or "none"
        raise CstardbError(
            f"{table.place}: the column {column} fits no single flavour of {ensemble.name}; it has {names}"
        )
    return fitting[0]


def _cells(joined: Joined, column: str) -> Iterator[tuple[Stored, float, str, str]]:
    for entry, label, stored in joined:
        if column in entry.values:
            yield stored, entry.values[column], entry.place, f"{column} of {label}"


def _store_signs(
    store: Store, ensemble: models.Ensemble, joined: Joined, flavours: dict[str, models.Flavour]
) -> None:
    rows = [
        Incoming((stored.field_id, flavour.operator_id, flavour.kappa), int(value), (int(value),), *names)
        for column, flavour in flavours.items()
        for stored, value, *names in _cells(joined, column)
    ]
    if rows:
        sign = models.Sign
        store.add(
            _SIGNS,
            rows,
            store.earlier(_SIGNS, sign.sign, sign.sign.is_not(None), sign.field_id.in_(fields_of(ensemble))),
        )


def _store_weights(store: Store, ensemble: models.Ensemble, joined: Joined) -> None:
    rows = []
    for stored, value, place, what in _cells(joined, WEIGHT):
        parts = (1 if value > 0 else -1, math.log(abs(value))) if value else (0, 0.0)
        rows.append(Incoming((ensemble.id, stored.id), parts, parts, place, what))
    if not rows:
        return
    weight = models.WholeWeight
    own = store.session.execute(
        select(weight.id, weight.sign, weight.ln_w).filter_by(ensemble_id=ensemble.id)
    )
    values = {row[0]: row[1:] for row in own}
    store.add(
        _WEIGHTS, rows, store.earlier(_WEIGHTS, weight.id, weight.ensemble_id == ensemble.id, points=values)
    )
    factors = select(current_factor.c.id).where(
        current_factor.c.configuration_id.in_(configurations_of(ensemble))
    )
    if not values and store.session.scalar(factors.limit(1)):
        store.journal.warn(
            f"`weight` is the whole weight, so the signs and factors of {ensemble.name} no longer enter; "
            "`cstardb retract weight` brings them back"
        )


def _store_measurements(store: Store, ensemble: models.Ensemble, joined: Joined, columns: list[str]) -> None:
    measurement = models.Measurement
    for column in columns:
        rows = [
            Incoming((stored.id, column), x, (x,), *names) for stored, x, *names in _cells(joined, column)
        ]
        own = measurement.name == column, measurement.configuration_id.in_(configurations_of(ensemble))
        store.add(_MEASUREMENTS, rows, store.earlier(_MEASUREMENTS, measurement.value, *own))
