"""Upgrades, roles and archives."""

from pathlib import Path

from cstardb.api.base import FilePath, Methods, Names, Progress, listed
from cstardb.records.administration import Archive, Member, Merge, Upgrade
from cstardb.storage.database import Database


class AdministrationMethods(Methods):
    @staticmethod
    def upgrade(url: FilePath | None = None) -> Upgrade:
        """Bring an older catalogue to this version's schema, whole or not at all. A SQLite file is copied first."""
        from cstardb.upgrade.catalogue import upgrade

        database = Database(url)
        try:
            return upgrade(database)
        finally:
            database.close()

    def set_up_roles(
        self,
        *,
        readers: Names | None = None,
        contributors: Names | None = None,
        administrators: Names | None = None,
        remove: Names | None = None,
    ) -> list[Member]:
        """Have PostgreSQL enforce the three roles, and give them to these logins. Other members keep theirs."""
        from cstardb.storage.administration.roles import set_up_roles

        named = {
            "reader": readers,
            "contributor": contributors,
            "administrator": administrators,
            None: remove,
        }
        return set_up_roles(self._database, {role: listed(logins) for role, logins in named.items()})

    def members(self) -> list[Member]:
        """The logins that have a role, by name."""
        from cstardb.storage.administration.roles import list_members

        return list_members(self._database)

    def export_archive(self, file: FilePath, names: Names | None = None, *, force: bool = False) -> Archive:
        """Write these ensembles, or all, to one file, with their targets, results and provenance."""
        from cstardb.archive.export import export

        return export(listed(names), Path(file), self._output(force))

    def merge_archive(self, file: FilePath, *, progress: Progress | None = None) -> Merge:
        """Add the rows of an archive that the catalogue lacks. If the two conflict, nothing is stored."""
        from cstardb.archive.merge import merge
        from cstardb.imports.correlators.storing import require_no_merged_copies
        from cstardb.upgrade.repairs import repair

        return merge(self._database, Path(file), repair, require_no_merged_copies, progress)
