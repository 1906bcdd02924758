"""The steps of `import table`: read and check all of it, then store it in one transaction."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.standing.removals import names_to_join, removals_of
from cstardb.imports import limits
from cstardb.imports.configurations import Mention, store_replica
from cstardb.imports.journal import Journal
from cstardb.imports.store import importing
from cstardb.imports.table.entries import Options, Rows, Table
from cstardb.imports.table.grid import ONE_ROW_EACH
from cstardb.imports.table.observables import store_observables
from cstardb.imports.table.reader import read_grid
from cstardb.imports.table.replicas import by_replica, require_known
from cstardb.imports.table.weights import store_signs_and_weights
from cstardb.records.exchange import ImportSummary
from cstardb.storage.activities import IMPORT_TABLE
from cstardb.storage.database import Database


@dataclass(frozen=True)
class TableImport:
    ensemble: str
    file: Path
    replica: str | None
    ignore: Sequence[str]
    weight: Sequence[str]
    modulus: bool
    observables: Sequence[str]
    replace: Sequence[str]
    create: bool
    sheet: str | None
    decimal: str | None
    again: bool
    dry_run: bool

    def run(self, database: Database) -> ImportSummary:
        journal, path = Journal(), self.file.absolute()
        options = Options(self.ignore, self.weight, self.modulus, self.observables, self.replace)
        table = read_table(path, journal, options, self.sheet, self.decimal)
        parameters = {**vars(self), "file": str(path), "replace": table.options.replace}
        with importing(database, journal, IMPORT_TABLE, parameters, self.again, self.dry_run) as store:
            ensemble = find_ensemble(store.session, self.ensemble)
            rows = Rows(store, ensemble, table, self.again, [])
            store.is_a_copy = rows.is_export
            known = names_to_join(store.session, ensemble.simulation_id)
            groups = by_replica(table.entries, ensemble.name, known, self.replica, table.place)
            if not self.create:
                advice = ". If it exists and only lacks a file here, give --create"
                require_known(store.session, ensemble, groups, advice)
            new = [x for x in groups if not removals_of(store.session, ensemble.simulation_id, x).replica_id]
            if known and new:
                journal.warn(
                    f"{ensemble.name} had no replica {', '.join(new)}, so these rows are new configurations "
                    f"and join nothing in {', '.join(known)}"
                )
            for name, entries in groups.items():
                mentions = dict.fromkeys((entry.number for entry in entries), Mention())
                replica = store_replica(store, ensemble.simulation, name, mentions)
                rows.joined.extend(
                    (x, replica.label(x.number), replica.configurations[x.number]) for x in entries
                )
            store_signs_and_weights(rows)
            store_observables(rows)
        return journal.summary(store.recorded_id, self.ensemble, list(groups), self.dry_run)


def read_table(
    path: Path, journal: Journal, options: Options, sheet: str | None, decimal: str | None
) -> Table:
    grid = read_grid(path, journal.read(path, limits.TABLE_MIB), sheet, ONE_ROW_EACH)
    return Table(grid, options, decimal, journal)
