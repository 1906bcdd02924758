"""The steps of `import run`: read and compare the runs, check their fields, then store all in one transaction."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast, get_args

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import definition_of, find_ensemble
from cstardb.ensembles.file import NAME, EnsembleDefinition
from cstardb.ensembles.other_physics import declared_harmless, harmless_names, settings_of
from cstardb.ensembles.replicas import replica_names
from cstardb.errors import CstardbError
from cstardb.imports.configurations import store_replica
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.data import OTHER_THEORY, Hints, RunReader
from cstardb.imports.openqcd.measurements.flow_labels import Labels
from cstardb.imports.openqcd.physics import Physics
from cstardb.imports.openqcd.run import Run
from cstardb.imports.openqcd.tree import find_runs
from cstardb.imports.run.choice import chosen_files, usable_runs
from cstardb.imports.run.definition import common_definition, find_simulated, store_definition
from cstardb.imports.run.fields import KnownFiles, check_files, drop_unfinished
from cstardb.imports.run.history import store_history
from cstardb.imports.run.other_physics import (
    require_same_settings,
    require_settings_of_ensemble,
    warn_of_settings,
)
from cstardb.imports.run.results import RunResults
from cstardb.imports.store import Store, importing
from cstardb.records.exchange import ImportSummary
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_RUN
from cstardb.storage.database import Database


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
            known, known_files = (
                definition_of(existing) if existing else None,
                KnownFiles.of(session, existing),
            )
        harmless = harmless_names(known.further if known else {}) | {
            NAME.check("what --harmless names", name.strip("[] ")) for name in self.harmless
        }
        found = chosen_files(
            self.folder, find_runs(self.folder, self.exclude, journal), self.replicas, journal
        )
        vouched = {*self.replicas, *(replica for replica, _ in known_files.checksums)}
        runs = usable_runs(self.folder, [Run(files, journal, harmless) for files in found], known, vouched)
        physics = [run.physics for run in runs if run.physics]
        definition = self._definition(database, known, physics, harmless, journal)
        contents, files = [], []
        for run in runs:
            reader = RunReader(run, definition, hints)
            drop_unfinished(run, definition, journal)
            contents.append(data := reader.read())
            files += [
                (run.name, n, path, data.mentions[n])
                for n, paths in run.files.fields.items()
                for path in paths
            ]
        check_files(files, definition, known_files, journal, self.dry_run, progress)
        parameters = {**vars(self), "folder": str(self.folder.resolve())}
        with importing(database, journal, IMPORT_RUN, parameters, self.again, self.dry_run) as store:
            # Another import may have come first.
            existing = find_simulated(store.session, self.ensemble)
            before = settings_of(existing.simulation.further) if existing else set()
            if existing and physics:
                replicas = _replicas(store.session, existing)
                require_settings_of_ensemble(definition_of(existing), replicas, physics, harmless)
            ensemble = store_definition(store, definition, bool(self.flavours))
            warn_of_settings(store, ensemble, before)
            _warn_of_stored_strangers(store)
            for data in contents:
                replica = store_replica(store, ensemble.simulation, data.name, data.mentions)
                store_history(store, replica, data)
                RunResults(store, ensemble, replica, data).store(self.factors)
        return journal.summary(store.recorded_id, self.ensemble, [run.name for run in runs], self.dry_run)

    def _definition(
        self,
        database: Database,
        known: EnsembleDefinition | None,
        physics: list[Physics],
        harmless: set[str],
        journal: Journal,
    ) -> EnsembleDefinition:
        """With all that the catalogue and the runs know of the theory."""
        definition = (
            common_definition(self.ensemble, physics, known, self.flavours, journal) if physics else known
        )
        assert definition is not None
        require_same_settings(physics)
        if known and physics:
            with database.read() as session:
                replicas = _replicas(session, find_ensemble(session, self.ensemble))
            require_settings_of_ensemble(known, replicas, physics, harmless)
        further = {**(known.further if known else {}), **definition.further, **declared_harmless(harmless)}
        return replace(definition, further=further)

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


def _replicas(session: Session, ensemble: models.Ensemble) -> set[str]:
    return set(replica_names(session, ensemble.simulation_id))


def _warn_of_stored_strangers(store: Store) -> None:
    """An earlier import may have taken a file that is now known to belong to another theory."""
    paths = [path for path, reason in store.journal.passed_over.items() if reason == OTHER_THEORY]
    file = models.InputFile
    has_results = select(models.Result.activity_id).where(
        models.Result.id.not_in(select(models.Retraction.result_id))
    )
    query = select(file.activity_id, file.path).where(file.path.in_(paths), file.activity_id.in_(has_results))
    for number, path in store.session.execute(query) if paths else ():
        store.journal.warn(
            f"import {number} has read {path}; if it stored its values in this ensemble, "
            f"withdraw them with `cstardb retract import {number}`, and import the rest with --again"
        )
