"""The steps of `import table`: read and check all of it, then store it in one transaction."""

from dataclasses import replace
from pathlib import Path

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.registration import Mention
from cstardb.ensembles.standing.removals import names_to_join, removals_of
from cstardb.imports.journal import Journal
from cstardb.imports.store import importing
from cstardb.imports.table.entries import read_table
from cstardb.imports.table.observables import store_observables
from cstardb.imports.table.rows import Rows, by_replica, require_known
from cstardb.imports.table.weights import store_signs_and_weights
from cstardb.options.imports import TableImport
from cstardb.records.exchange import ImportSummary
from cstardb.storage.activities import IMPORT_TABLE
from cstardb.storage.database import Database


def import_table(database: Database, options: TableImport) -> ImportSummary:
    journal, options = Journal(), replace(options, file=str(Path(options.file).absolute()))
    table = read_table(options, journal)
    parameters = vars(options) | {"replace": table.replacing}
    with importing(database, journal, IMPORT_TABLE, parameters, options.again, options.dry_run) as store:
        session, ensemble = store.session, find_ensemble(store.session, options.ensemble)
        rows = Rows(store, ensemble, table, options.again, [])
        store.is_a_copy = rows.is_export
        known = names_to_join(session, ensemble.simulation_id)
        groups = by_replica(table.entries, ensemble.name, known, options.replica, table.place)
        if not options.create:
            require_known(
                session, ensemble, groups, ". If it exists and only lacks a file here, give --create"
            )
        new = [name for name in groups if not removals_of(session, ensemble.simulation_id, name).replica_id]
        if known and new:
            journal.warn(
                f"{ensemble.name} had no replica {', '.join(new)}, so these rows are new configurations "
                f"and join nothing in {', '.join(known)}"
            )
        for name, entries in groups.items():
            mentions = dict.fromkeys((entry.number for entry in entries), Mention())
            replica = store.register(ensemble.simulation, name, mentions)
            rows.joined.extend(
                (x, replica.label(x.number), replica.configurations[x.number]) for x in entries
            )
        store_signs_and_weights(rows)
        store_observables(rows)
    return journal.summary(store.recorded_id, options.ensemble, list(groups), options.dry_run)
