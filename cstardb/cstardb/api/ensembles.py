"""The methods for ensembles, targets, configurations and the places of their files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from cstardb.api.base import OpenCatalogue, find_ensemble
from cstardb.ensembles.selection import Selection
from cstardb.options.common import (
    Configs,
    FilePath,
    FilePaths,
    Name,
    Names,
    Progress,
    Replicas,
    by_name,
    listed,
    listed_paths,
)
from cstardb.options.declaration import Usage
from cstardb.records.ensembles import ConfigurationInfo, EnsembleInfo, EnsembleSummary, Registration
from cstardb.records.exchange import Relocation

QcdmlFlavours = Annotated[
    Names | None, Usage("NAMES"), "For QCDml: a name for each quark action, such as u,d."
]
QcdmlQhats = Annotated[
    str | Iterable[int] | None, Usage("NUMBERS"), "For QCDml: the qhat of each quark action, such as 4,-2."
]
Condition = Annotated[
    str | None, Usage("CONDITION"), "A SQL condition on the columns of the view v_ensembles."
]
RequiredTags = Annotated[Names | None, Usage("--tag TAG..."), "Only those with this tag."]
_Folder = Annotated[FilePath, Usage("DIR"), "A folder of configurations."]
_Site = Annotated[str | None, Usage("--at SITE"), "The site where the folder is."]


def _read_range(text: str) -> list[float]:
    return [float(limit) for limit in re.split("[,:]", text.strip("[]"))]


class EnsembleMethods(OpenCatalogue):
    """Ensembles, targets and configurations.

    A target is accepted wherever an ensemble is.
    """

    def add_ensemble(
        self,
        file: Annotated[
            FilePath, Usage("FILE.toml"), "The description of the ensemble, or its QCDml 2.0 document."
        ],
        *,
        name: Annotated[
            str | None, Usage("NAME"), "For QCDml: the name. Default: the end of its markovChainURI."
        ] = None,
        flavours: QcdmlFlavours = None,
        qhat: QcdmlQhats = None,
    ) -> EnsembleInfo:
        """Register an ensemble.

        The same definition again changes nothing.
        """
        from cstardb.edits.remarks import adopt
        from cstardb.ensembles.definition import add_ensemble_file
        from cstardb.qcdml.ensemble_file import Hints, read_ensemble_file

        given = read_ensemble_file(Path(file), Hints.of(name, flavours, qhat))
        definition = given.definition
        with self._database.write() as session:
            adopt(session, add_ensemble_file(session, given), definition)
        info = self.ensemble(definition.name)
        return replace(info, warnings=(*definition.warnings, *info.warnings))

    def ensembles(self, *, where: Condition = None, tags: RequiredTags = None) -> list[EnsembleSummary]:
        """List the ensembles and targets, by name."""
        from cstardb.ensembles.listing import list_ensembles

        return list_ensembles(self._database, where, listed(tags))

    def ensemble(self, name: Name) -> EnsembleInfo:
        """Show the parameters, the replicas, and how complete the weights are.

        A warning names any rational approximation that is too coarse for the volume, or whose range a spectrum
        leaves.
        """
        from cstardb.audit.overview import describe_ensemble

        with self._database.read() as session:
            return describe_ensemble(session, find_ensemble(session, name))

    def ensemble_file(self, name: Name) -> str:
        """The TOML text that describes an ensemble, for `amend_ensemble`."""
        from cstardb.ensembles.definition import definition_of
        from cstardb.ensembles.file import as_toml

        with self._database.read() as session:
            return as_toml(definition_of(find_ensemble(session, name)))

    def add_target(
        self,
        ensemble: Annotated[str, Usage("ENSEMBLE"), "The ensemble, or another target to start from."],
        name: Annotated[Name, "The name of the new target."],
        *,
        kappa: Annotated[
            Mapping[str, float] | None, by_name("--kappa FLAVOUR=K...", float, "u=0.1302"), "A new κ."
        ] = None,
        degree: Annotated[
            Mapping[str, int] | None,
            by_name("--degree FLAVOUR=N...", int, "u=8"),
            "Another degree of the rational approximation.",
        ] = None,
        range: Annotated[
            Mapping[str, Sequence[float]] | None,
            by_name("--range FLAVOUR=LOW,HIGH...", _read_range, "u=0.05,9"),
            "Another range of |Q̂| for the rational approximation.",
        ] = None,
    ) -> EnsembleInfo:
        """Define an ensemble reweighted to other quark masses.

        Such a target shares its parent's configurations and cuts. Its name serves like that of an ensemble.

        In Python, `kappa`, `degree` and `range` each map the name of a flavour to its new value.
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

    def set_cut(
        self,
        ensemble: Name,
        first: Annotated[int, Usage("--first NUMBER"), "The first configuration that counts as thermalised."],
        *,
        replicas: Replicas = None,
    ) -> list[str]:
        """Say from which configuration on the replicas are thermalised.

        Analyses leave out the earlier configurations. Jobs ignore the cut.

        In Python, this gives a warning for each replica of which nothing is left.
        """
        from cstardb.edits.corrections import set_cut

        with self._database.write() as session:
            return set_cut(session, find_ensemble(session, ensemble), first, Selection.of(None, replicas))

    def add_configurations(
        self,
        ensemble: Name,
        paths: Annotated[FilePaths, Usage("PATH..."), "Configuration files, or folders of them."],
        *,
        progress: Progress | None = None,
        replica: Annotated[
            str | None, Usage("NAME"), "Their replica. Default: from the name of each file."
        ] = None,
        number: Annotated[
            int | None, "The number of a single file. Default: from its name or contents."
        ] = None,
    ) -> Registration:
        """Check and register configurations.

        They may be in the format of openQCD, ILDG, SciDAC or NERSC. A name such as A1r1n12 or conf.0012 gives the
        replica and the number. Other files in a folder are passed over. If a file is refused, the rest are still
        stored.

        In Python, `FilesRefusedError` is then raised.
        """
        from cstardb.ensembles.config_add import add_files

        return add_files(self._database, ensemble, listed_paths(paths), replica, number, progress)

    def configurations(
        self, ensemble: Name, *, configs: Configs = None, replicas: Replicas = None
    ) -> list[ConfigurationInfo]:
        """List the configurations of an ensemble, with each copy of their files."""
        from cstardb.ensembles.locations import describe_configurations

        with self._database.read() as session:
            found = find_ensemble(session, ensemble)
            chosen = Selection.of(configs, replicas).apply(session, found, may_be_empty=True)
            return describe_configurations(session, chosen)

    def relocate(
        self,
        ensemble: Name,
        folder: _Folder,
        *,
        site: _Site = None,
        unchecked: Annotated[
            bool, "Do not read the folder, which is at another site. Jobs check each file."
        ] = False,
        configs: Configs = None,
        replicas: Replicas = None,
        progress: Progress | None = None,
    ) -> Relocation:
        """Record that the files were moved or copied to a folder.

        Their checksums are compared first. Without a site, the copies take the place of files that have gone.
        """
        from cstardb.audit.relocation import relocate

        return relocate(
            self._database, ensemble, Path(folder), Selection.of(configs, replicas), site, unchecked, progress
        )

    def forget(
        self,
        ensemble: Name,
        folder: _Folder,
        *,
        site: _Site = None,
        configs: Configs = None,
        replicas: Replicas = None,
        force: Annotated[bool, "Also forget the last good copy of a configuration."] = False,
    ) -> Relocation:
        """Forget the copies below a folder, for example after deleting them.

        No file is touched, and the configurations and their results stay.
        """
        from cstardb.audit.relocation import forget

        return forget(self._database, ensemble, Path(folder), Selection.of(configs, replicas), site, force)
