"""The methods for upgrades, roles and archives."""

from pathlib import Path
from typing import Annotated

from cstardb.api.base import OpenCatalogue
from cstardb.options.common import FilePath, Force, Names, OutFile, Progress, listed
from cstardb.options.declaration import Usage
from cstardb.records.administration import Archive, Member, Merge, Upgrade
from cstardb.storage.database import Database


class AdministrationMethods(OpenCatalogue):
    """Upgrades, roles and archives."""

    @staticmethod
    def upgrade(url: FilePath | None = None) -> Upgrade:
        """Bring an older catalogue to this version's schema.

        It is upgraded whole or not at all. A SQLite file is copied first.
        """
        from cstardb.upgrade.catalogue import upgrade

        database = Database(url)
        try:
            return upgrade(database)
        finally:
            database.close()

    def set_up_roles(
        self,
        *,
        readers: Annotated[Names | None, Usage("--reader LOGIN..."), "Let this login read."] = None,
        contributors: Annotated[
            Names | None, Usage("--contributor LOGIN..."), "Let this login also add and retract results."
        ] = None,
        administrators: Annotated[
            Names | None,
            Usage("--administrator LOGIN..."),
            "Let this login also upgrade, merge and give roles.",
        ] = None,
        remove: Annotated[
            Names | None, Usage("LOGIN..."), "Take this login's role away. Its results stay."
        ] = None,
    ) -> list[Member]:
        """Have PostgreSQL enforce the three roles, and give them to logins.

        Members that are not named keep theirs.
        """
        from cstardb.storage.roles import set_up_roles

        named = {
            "reader": readers,
            "contributor": contributors,
            "administrator": administrators,
            None: remove,
        }
        return set_up_roles(self._database, {role: listed(logins) for role, logins in named.items()})

    def members(self) -> list[Member]:
        """List the logins that have a role in a PostgreSQL catalogue."""
        from cstardb.storage.roles import list_members

        return list_members(self._database)

    def export_archive(
        self,
        file: Annotated[OutFile, "The archive to write."],
        names: Annotated[Names | None, Usage("NAME..."), "Ensembles. Default: all."] = None,
        *,
        force: Force = False,
    ) -> Archive:
        """Write ensembles to one file.

        Their targets, results and provenance go with them. The gauge fields stay where they are.
        """
        from cstardb.archive.export import export

        return export(listed(names), Path(file), self._output(force))

    def merge_archive(
        self,
        file: Annotated[FilePath, Usage("FILE"), "An archive of this or an earlier version."],
        *,
        progress: Progress | None = None,
    ) -> Merge:
        """Add the rows of an archive that the catalogue lacks.

        If the two conflict, nothing is stored.
        """
        from cstardb.archive.merge import merge
        from cstardb.imports.correlators.storing import require_no_merged_copies
        from cstardb.upgrade.repairs import repair

        return merge(self._database, Path(file), repair, require_no_merged_copies, progress)
