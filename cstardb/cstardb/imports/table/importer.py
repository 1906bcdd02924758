"""The steps of `import table`: read and check all of it, then store it in one transaction."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import select

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.file import NAME
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.configurations import Mention, store_replica
from cstardb.imports.journal import Journal
from cstardb.imports.store import Store, importing
from cstardb.imports.table.entries import Entry, Table
from cstardb.imports.table.observables import store_observables
from cstardb.imports.table.rows import Rows
from cstardb.imports.table.text import read_text
from cstardb.imports.table.weights import store_signs_and_weights
from cstardb.imports.table.workbook import read_workbook
from cstardb.records.exchange import ImportSummary
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_TABLE
from cstardb.storage.database import Database
from cstardb.text.files import decode

FIRST_REPLICA = "r1"

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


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
            rows = Rows(store, ensemble, table, self.again, [])
            groups = self._by_replica(store, ensemble, table)
            for name, entries in groups.items():
                mentions = dict.fromkeys((entry.number for entry in entries), Mention())
                replica = store_replica(store, ensemble.simulation, name, mentions)
                rows.joined.extend(
                    (x, replica.label(x.number), replica.configurations[x.number]) for x in entries
                )
            store_signs_and_weights(rows)
            store_observables(rows)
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
