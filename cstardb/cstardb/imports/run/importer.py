"""The steps of `import run`: read and compare the runs, check their fields, then store all in one transaction."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast, get_args

from cstardb.ensembles.definition import definition_of, find_ensemble
from cstardb.ensembles.standing.removals import removals_of
from cstardb.errors import CstardbError
from cstardb.imports.configurations import store_replica
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.flow import Labels
from cstardb.imports.openqcd.measurements import Hints, RunReader
from cstardb.imports.openqcd.runs import Run, find_runs
from cstardb.imports.run.choice import chosen_files, usable_runs
from cstardb.imports.run.definition import find_simulated, require_fit, stated_by, store_definition
from cstardb.imports.run.fields import KnownFiles, check_files, drop_unfinished
from cstardb.imports.run.history import store_history
from cstardb.imports.run.results import RunResults
from cstardb.imports.run.strangers import retract_strangers
from cstardb.imports.store import importing
from cstardb.records.exchange import ImportSummary
from cstardb.storage.activities import IMPORT_RUN
from cstardb.storage.database import Database
from cstardb.text.value_checks import NAME


@dataclass(frozen=True)
class RunImport:
    folder: Path
    ensemble: str
    flavours: Sequence[str]
    replicas: Sequence[str]
    exclude: Sequence[str]
    flow_labels: str | None
    trajectories: str | None
    factors: str | None
    openqxd_version: str | None
    again: bool
    dry_run: bool
    harmless: Sequence[str]

    def run(self, database: Database, progress: Callable[[int, int], None] | None) -> ImportSummary:
        journal, hints = Journal(), self._hints()
        with database.read() as session:
            existing = find_simulated(session, NAME.check("the name of an ensemble", self.ensemble))
            simulation_id = existing and existing.simulation_id
            known, known_files = (
                definition_of(existing) if existing else None,
                KnownFiles.of(session, existing),
            )
        harmless = (known.further.harmless if known else frozenset()) | {
            NAME.check("what --harmless names", name.strip("[] ")) for name in self.harmless
        }
        found = chosen_files(
            self.folder, find_runs(self.folder, self.exclude, journal), self.replicas, journal
        )
        vouched = {*self.replicas, *(replica for replica, _ in known_files.checksums)}
        runs = usable_runs(self.folder, [Run(files, journal, harmless) for files in found], known, vouched)
        physics = [run.physics for run in runs if run.physics]
        stated = stated_by(self.ensemble, physics, known, self.flavours, harmless) if physics else None
        if known and stated:  # Before the fields are read, and again once no other import can come first.
            with database.read() as session:
                require_fit(session, find_ensemble(session, self.ensemble), stated)
        definition = stated.definition if stated else known
        assert definition is not None
        further = known.further | definition.further if known else definition.further
        definition = replace(definition, further=replace(further, harmless=harmless))
        contents, files = [], []
        for run in runs:
            reader = RunReader(run, definition, hints)
            drop_unfinished(run, definition, journal)
            contents.append(data := reader.read())
            with database.read() as session:
                removed = (
                    removals_of(session, simulation_id, run.name).configurations if simulation_id else {}
                )
            files += [
                (run.name, n, path, data.mentions[n])
                for n, paths in run.files.fields.items()
                if n not in removed
                for path in paths
            ]
        check_files(files, definition, known_files, journal, self.dry_run, progress)
        parameters = {**vars(self), "folder": str(self.folder.resolve())}
        with importing(database, journal, IMPORT_RUN, parameters, self.again, self.dry_run) as store:
            ensemble = store_definition(store, definition, stated, bool(self.flavours))
            for data in contents:
                replica = store_replica(store, ensemble.simulation, data.name, data.mentions)
                store_history(store, replica, data)
                retract_strangers(store, ensemble.id, replica.id, data.strangers)
                RunResults(store, ensemble, replica, data).store(self.factors)
        return journal.summary(store.recorded_id, self.ensemble, [run.name for run in runs], self.dry_run)

    def _hints(self) -> Hints:
        if self.flow_labels not in (None, *get_args(Labels)):
            raise CstardbError(
                f"the flow labels must be trajectory or configuration, not {self.flow_labels!r}"
            )
        if self.openqxd_version not in (None, "1.0", "1.1"):
            raise CstardbError(f"the version of openQ*D must be 1.0 or 1.1, not {self.openqxd_version!r}")
        spacing = re.fullmatch(r"([1-9][0-9]{0,8}):([1-9][0-9]{0,8})", self.trajectories or "")
        if self.trajectories and not spacing:
            raise CstardbError(
                f"cannot read the trajectories {self.trajectories!r}: write 40:10 if configuration 1 belongs to "
                "trajectory 40, and one was saved every 10"
            )
        return Hints(
            cast(Labels | None, self.flow_labels),
            (int(spacing[1]), int(spacing[2])) if spacing else None,
            self.factors,
            (1, int(self.openqxd_version[-1])) if self.openqxd_version else None,
        )
