"""Ensembles, targets and configurations."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from cstardb.api.base import FilePath, Methods, Names, Progress, find_ensemble
from cstardb.ensembles.selection import Numbers, Selection
from cstardb.records.ensembles import ConfigurationInfo, EnsembleInfo, EnsembleSummary, Registration


class EnsembleMethods(Methods):
    def add_ensemble(self, file: FilePath) -> EnsembleInfo:
        """Register the ensemble that a TOML file describes. The same definition again changes nothing."""
        from cstardb.ensembles.definition import add_ensemble_file

        with self._database.write() as session:
            name = add_ensemble_file(session, Path(file))
        return self.ensemble(name)

    def ensembles(self) -> list[EnsembleSummary]:
        """All ensembles and targets, by name. A target is accepted wherever an ensemble is."""
        from cstardb.ensembles.listing import list_ensembles

        return list_ensembles(self._database)

    def ensemble(self, name: str) -> EnsembleInfo:
        """The parameters and replicas of an ensemble or a target, and the counts of its known signs."""
        from cstardb.audit.overview import describe_ensemble

        with self._database.read() as session:
            return describe_ensemble(session, find_ensemble(session, name))

    def add_target(
        self,
        ensemble: str,
        name: str,
        *,
        kappa: Mapping[str, float] | None = None,
        degree: Mapping[str, int] | None = None,
        range: Mapping[str, Sequence[float]] | None = None,
    ) -> EnsembleInfo:
        """Define a target, which is the ensemble reweighted to other κ's or rational approximations.

        `kappa`, `degree` and `range` each map the name of a flavour to its new value.
        """
        from cstardb.ensembles.targets import Changes, add_target

        with self._database.write() as session:
            add_target(
                session,
                find_ensemble(session, ensemble),
                name,
                Changes(kappa or {}, degree or {}, range or {}),
            )
        return self.ensemble(name)

    def set_cut(self, ensemble: str, first: int, *, replicas: Names | None = None) -> list[str]:
        """Count configurations as thermalised from number `first` on, in these replicas or in all.

        Gives a warning for each replica of which nothing is left.
        """
        from cstardb.ensembles.configurations import set_cut

        with self._database.write() as session:
            return set_cut(session, find_ensemble(session, ensemble), first, Selection.of(None, replicas))

    def add_configurations(
        self, ensemble: str, paths: FilePath | Iterable[FilePath], *, progress: Progress | None = None
    ) -> Registration:
        """Check and register files or folders of them.

        If a file is refused, the others are stored and `FilesRefusedError` is raised.
        """
        from cstardb.ensembles.registration import register

        given = [paths] if isinstance(paths, str | os.PathLike) else paths
        return register(self._database, ensemble, map(Path, given), progress)

    def configurations(
        self, ensemble: str, *, configs: Numbers | None = None, replicas: Names | None = None
    ) -> list[ConfigurationInfo]:
        """The configurations of an ensemble, ordered by replica and number."""
        with self._database.read() as session:
            chosen = Selection.of(configs, replicas).apply(
                session, find_ensemble(session, ensemble), may_be_empty=True
            )
        return [ConfigurationInfo(*row[2:]) for row in chosen]
