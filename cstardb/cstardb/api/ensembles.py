"""Ensembles, targets and configurations."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from cstardb.api.base import FilePath, Methods, Names, Progress, find_ensemble, listed
from cstardb.ensembles.selection import Numbers, Selection
from cstardb.records.edits import WorkStatus
from cstardb.records.ensembles import ConfigurationInfo, EnsembleInfo, EnsembleSummary, Registration


class EnsembleMethods(Methods):
    def add_ensemble(
        self,
        file: FilePath,
        *,
        name: str | None = None,
        flavours: Names | None = None,
        qhat: str | Iterable[int] | None = None,
    ) -> EnsembleInfo:
        """Register the ensemble that a TOML file or a QCDml 2.0 document describes.

        The same definition again changes nothing. `name`, `flavours` and `qhat` give what QCDml leaves open.
        The last two have one entry for each quark action.
        """
        from cstardb.edits.remarks import adopt
        from cstardb.ensembles.definition import add_ensemble_file
        from cstardb.ensembles.file import Hints

        hints = Hints.of(name, listed(flavours), qhat)
        with self._database.write() as session:
            definition = add_ensemble_file(session, Path(file), hints)
            adopt(session, find_ensemble(session, definition.name), definition)
        info = self.ensemble(definition.name)
        return replace(info, warnings=(*definition.warnings, *info.warnings))

    def ensembles(self, *, where: str | None = None, tags: Names | None = None) -> list[EnsembleSummary]:
        """All ensembles and targets, by name. A target is accepted wherever an ensemble is.

        `where` is a SQL condition on the columns of `v_ensembles`. With `tags`, an ensemble must have them all.
        """
        from cstardb.ensembles.listing import list_ensembles

        return list_ensembles(self._database, where, listed(tags))

    def ensemble(self, name: str) -> EnsembleInfo:
        """The parameters and replicas of an ensemble or a target, and the counts of its known signs."""
        from cstardb.audit.overview import describe_ensemble

        with self._database.read() as session:
            return describe_ensemble(session, find_ensemble(session, name))

    def ensemble_file(self, name: str) -> str:
        """The TOML text that describes an ensemble, for `amend_ensemble`."""
        from cstardb.ensembles.definition import definition_of
        from cstardb.ensembles.file_text import as_toml

        with self._database.read() as session:
            return as_toml(definition_of(find_ensemble(session, name)))

    def status(self, name: str | None = None) -> list[WorkStatus]:
        """For each kind of work on all ensembles and targets, or on one: what is done, and what is left."""
        from cstardb.jobs.status import status_of

        return status_of(self._database, name)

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
        from cstardb.edits.corrections import set_cut

        with self._database.write() as session:
            return set_cut(session, find_ensemble(session, ensemble), first, Selection.of(None, replicas))

    def add_configurations(
        self,
        ensemble: str,
        paths: FilePath | Iterable[FilePath],
        *,
        progress: Progress | None = None,
        replica: str | None = None,
        number: int | None = None,
    ) -> Registration:
        """Check and register files of openQCD, ILDG, SciDAC or NERSC, or folders of them.

        `replica`, and `number` for a single file, take the place of those in the name.
        If a file is refused, the others are stored and `FilesRefusedError` is raised.
        """
        from cstardb.ensembles.registration import register

        given = [paths] if isinstance(paths, str | os.PathLike) else paths
        return register(self._database, ensemble, map(Path, given), replica, number, progress)

    def configurations(
        self, ensemble: str, *, configs: Numbers | None = None, replicas: Names | None = None
    ) -> list[ConfigurationInfo]:
        """The configurations of an ensemble with their copies, ordered by replica and number."""
        from cstardb.audit.copies import describe_configurations

        with self._database.read() as session:
            found = find_ensemble(session, ensemble)
            chosen = Selection.of(configs, replicas).apply(session, found, may_be_empty=True)
            return describe_configurations(session, chosen)
