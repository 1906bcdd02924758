"""The steps of `import run`: read and compare the runs, check their fields, then store all in one transaction."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast, get_args

from cstardb.ensembles.definition import definition_of
from cstardb.ensembles.file import NAME, EnsembleDefinition
from cstardb.errors import CstardbError
from cstardb.imports.configurations import store_replica
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.data import Hints, RunReader
from cstardb.imports.openqcd.measurements.flow_labels import Labels
from cstardb.imports.openqcd.run import Run
from cstardb.imports.openqcd.tree import RunFiles, find_runs
from cstardb.imports.run.definition import common_definition, find_simulated, store_definition
from cstardb.imports.run.fields import KnownFiles, check_files, drop_unfinished
from cstardb.imports.run.history import store_history
from cstardb.imports.run.results import RunResults
from cstardb.imports.store import importing
from cstardb.records.exchange import ImportSummary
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

    def run(self, database: Database, progress: Callable[[int, int], None] | None) -> ImportSummary:
        journal, hints = Journal(), self._hints()
        with database.read() as session:
            existing = find_simulated(session, NAME.check("the name of an ensemble", self.ensemble))
            known, known_files = (
                definition_of(existing) if existing else None,
                KnownFiles.of(session, existing),
            )
        runs = self._runs(known, {replica for replica, _ in known_files.checksums}, journal)
        physics = [run.physics for run in runs if run.physics]
        definition = (
            common_definition(self.ensemble, physics, known, self.flavours, journal) if physics else known
        )
        assert definition is not None
        contents, files = [], []
        for run in runs:
            reader = RunReader(run, definition, hints)
            drop_unfinished(run.files, reader.chain, definition, journal)
            contents.append(data := reader.read())
            files += [
                (run.name, n, path, data.mentions[n])
                for n, paths in run.files.fields.items()
                for path in paths
            ]
        check_files(files, definition, known_files, journal, self.dry_run, progress)
        parameters = {**vars(self), "folder": str(self.folder.resolve())}
        with importing(database, journal, IMPORT_RUN, parameters, self.again, self.dry_run) as store:
            ensemble = store_definition(store, definition, bool(self.flavours))
            for data in contents:
                replica = store_replica(store, ensemble.simulation, data.name, data.mentions)
                store_history(store, replica, data)
                results = RunResults(store, ensemble, replica, data)
                results.store_factors(self.factors)
                results.store_spectra()
                results.store_flows()
                results.store_correlators()
        return journal.summary(store.recorded_id, self.ensemble, [run.name for run in runs], self.dry_run)

    def _runs(
        self, known: EnsembleDefinition | None, known_replicas: set[str], journal: Journal
    ) -> list[Run]:
        found = find_runs(self.folder, self.exclude, journal)
        if unknown := set(self.replicas) - {files.name for files in found}:
            names = ", ".join(files.name for files in found) or "none"
            raise CstardbError(f"{self.folder}: there is no run {min(unknown)!r}; it has {names}")
        runs = []
        for files in found:
            if self.replicas and files.name not in self.replicas:
                _pass_over(files, "its run is not among those of --replica", journal)
            else:
                runs.append(Run(files, journal))
        # Without its parameters, a run joins an ensemble only on the user's word.
        is_described = any(run.physics for run in runs)
        trusted = [
            run
            for run in runs
            if run.physics or (run.name in {*known_replicas, *self.replicas} and (known or is_described))
            or (known and not is_described and _has_data(run.files))
        ]  # fmt: skip
        for run in runs:
            if run not in trusted:
                reason = (
                    f"no input or log gives the parameters of a run {run.name}; --replica takes it on trust"
                )
                _pass_over(run.files, reason, journal)
        if not trusted:
            advice = "; describe it with `cstardb ensemble add` first" * any(
                _has_data(run.files) for run in runs
            )
            raise CstardbError(
                f"{self.folder}: it holds no input or log of a simulation of openQ*D or openQCD{advice}"
            )
        return trusted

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


def _has_data(files: RunFiles) -> bool:
    return bool(files.fields) or any(kind.endswith("dat") or kind == "ms2.log" for kind in files.outputs)


def _pass_over(files: RunFiles, reason: str, journal: Journal) -> None:
    for path in files.paths:
        journal.pass_over(path, reason)
