"""Imports, exports, checks, and the places of files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

from cstardb.api.base import FilePath, Methods, Names, Progress, listed
from cstardb.ensembles.selection import Numbers, Selection
from cstardb.records.exchange import Export, ImportSummary, Relocation, Verification


class ExchangeMethods(Methods):
    def import_run(
        self,
        folder: FilePath,
        ensemble: str,
        *,
        flavours: Names | None = None,
        replicas: Names | None = None,
        exclude: Names | None = None,
        harmless: Names | None = None,
        flow_labels: Literal["trajectory", "configuration"] | None = None,
        trajectories: str | None = None,
        factors: str | None = None,
        openqxd_version: Literal["1.0", "1.1"] | None = None,
        again: bool = False,
        dry_run: bool = False,
        progress: Progress | None = None,
    ) -> ImportSummary:
        """Store what is new in a tree of openQ*D or openQCD runs, in one transaction. See `cstardb import run`."""
        from cstardb.imports.run.importer import RunImport

        names = [name.strip() for text in listed(flavours) for name in text.split(",")]
        hints = flow_labels, trajectories, factors, openqxd_version
        work = RunImport(
            Path(folder),
            ensemble,
            names,
            listed(replicas),
            listed(exclude),
            *hints,
            again,
            dry_run,
            listed(harmless),
        )
        return work.run(self._database, progress)

    def import_table(
        self,
        ensemble: str,
        file: FilePath,
        *,
        replica: str | None = None,
        weight: Names | None = None,
        modulus: bool = False,
        observables: Names | None = None,
        replace: Names | None = None,
        ignore: Names | None = None,
        create: bool = False,
        sheet: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        again: bool = False,
        dry_run: bool = False,
    ) -> ImportSummary:
        """Store the weights, signs and observables of a text or xlsx table. See `cstardb import table`."""
        from cstardb.imports.table.importer import TableImport

        columns = listed(ignore), listed(weight), modulus, listed(observables), listed(replace)
        work = TableImport(ensemble, Path(file), replica, *columns, create, sheet, decimal, again, dry_run)
        return work.run(self._database)

    def import_correlators(
        self,
        ensemble: str,
        files: FilePath | Iterable[FilePath],
        name: str,
        *,
        symmetry: Literal["even", "odd", "none"] | None = None,
        flavours: Names | None = None,
        labels: Mapping[str, object] | None = None,
        source: str | None = None,
        replica: str | None = None,
        x0: int | Sequence[int] | Literal["source"] | None = None,
        first_time: int | None = None,
        wrap: Literal["periodic", "antiperiodic"] | None = None,
        ignore_attributes: Names | None = None,
        part: Literal["real", "imag"] | None = None,
        column: str | None = None,
        pattern: str | None = None,
        dataset: str | None = None,
        numbers: str | Iterable[int] | None = None,
        sheet: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        again: bool = False,
        dry_run: bool = False,
        progress: Progress | None = None,
    ) -> ImportSummary:
        """Store the correlator `name` from tables, HDF5 files or folders. See `cstardb import correlators`."""
        from cstardb.imports.correlators.importer import CorrelatorImport

        paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))
        pair = [word.strip() for text in listed(flavours) for word in text.split(",")]
        if not (numbers is None or isinstance(numbers, str)):
            numbers = ",".join(map(str, numbers))
        layout = part, column, pattern, dataset, numbers, sheet, decimal
        further = again, dry_run, x0, first_time, wrap, listed(ignore_attributes)
        work = CorrelatorImport(
            ensemble, paths, name, symmetry, pair, labels or {}, source, replica, *layout, *further
        )
        return work.run(self._database, progress)

    def export_table(
        self,
        name: str,
        file: FilePath,
        *,
        view: str | None = None,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        force: bool = False,
    ) -> Export:
        """Write a row for each configuration or, with a view such as "flow", that view's rows, as CSV or xlsx.

        An empty file or an earlier export is replaced. `force` also replaces other files, but never a catalogue
        or a configuration. That holds for all methods that write files.
        """
        from cstardb.exports.table import export_table

        return export_table(name, Selection.of(configs, replicas), view, Path(file), self._output(force))

    def export_results(
        self,
        name: str,
        file: FilePath,
        observables: Names | None = None,
        *,
        force: bool = False,
        **options: Any,
    ) -> Export:
        """Analyse, and write the results for pyerrors' `load_json_dict`, or as xlsx. Options are those of `analyse`."""
        from cstardb.analysis.analyser import analyse
        from cstardb.analysis.settings import Settings
        from cstardb.exports.results import export_results

        work = partial(analyse, self._database, name, listed(observables), Settings.of(**options))
        return export_results(work, Path(file), self._output(force))

    def export_weights(
        self,
        name: str,
        folder: FilePath,
        *,
        layout: Literal["2.0", "1.6"] = "2.0",
        configs: Numbers | None = None,
        replicas: Names | None = None,
        assume_positive: bool = False,
        force: bool = False,
    ) -> Export:
        """Write the weights of the thermalised configurations as pyerrors JSON, and as ms1 files with CSV signs."""
        from cstardb.exports.weights import export_weights

        return export_weights(
            name,
            Selection.of(configs, replicas),
            "assume-positive" if assume_positive else "weighted",
            layout,
            Path(folder),
            self._output(force),
        )

    def export_configurations(
        self,
        name: str,
        folder: FilePath,
        format: Literal["openqcd", "ildg", "nersc"],
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        force: bool = False,
        progress: Progress | None = None,
    ) -> Export:
        """Convert configurations. Each file is read back and recorded, and one that is already there is kept."""
        from cstardb.exports.configurations import export_configurations

        selection = Selection.of(configs, replicas)
        return export_configurations(name, selection, format, Path(folder), self._output(force), progress)

    def verify(
        self, name: str | None = None, *, quick: bool = False, progress: Progress | None = None
    ) -> Verification:
        """Recheck files, certificates, factors and the completeness of weights. Faults are listed, not raised."""
        from cstardb.audit.verification import verify

        return verify(self._database, name, quick, progress)

    def relocate(
        self,
        ensemble: str,
        folder: FilePath,
        *,
        site: str | None = None,
        unchecked: bool = False,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        progress: Progress | None = None,
    ) -> Relocation:
        """Record the copies in this folder. Without a site, they take the place of files that have gone."""
        from cstardb.audit.relocation import relocate

        return relocate(
            self._database, ensemble, Path(folder), Selection.of(configs, replicas), site, unchecked, progress
        )

    def forget(
        self,
        ensemble: str,
        folder: FilePath,
        *,
        site: str | None = None,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        force: bool = False,
    ) -> Relocation:
        """Forget the copies below this folder, and a last good one only by `force`. No file or result is deleted."""
        from cstardb.audit.relocation import forget

        return forget(self._database, ensemble, Path(folder), Selection.of(configs, replicas), site, force)
