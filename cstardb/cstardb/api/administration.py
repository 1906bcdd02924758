"""Upgrades, roles and archives."""

from cstardb.api.base import FilePath, Methods, Names, listed
from cstardb.database import Database
from cstardb.records.administration import Member, Upgrade


class AdministrationMethods(Methods):
    @staticmethod
    def upgrade(url: FilePath | None = None) -> Upgrade:
        """Bring an older catalogue to this version's schema, whole or not at all. A SQLite file is copied first."""
        from cstardb.administration.upgrade import upgrade

        database = Database(url)
        try:
            return upgrade(database)
        finally:
            database.engine.dispose()

    def set_up_roles(
        self,
        *,
        readers: Names | None = None,
        contributors: Names | None = None,
        administrators: Names | None = None,
        remove: Names | None = None,
    ) -> list[Member]:
        """Have PostgreSQL enforce the three roles, and give them to these logins. Other members keep theirs."""
        from cstardb.administration.roles import set_up_roles

        named = {
            "reader": readers,
            "contributor": contributors,
            "administrator": administrators,
            None: remove,
        }
        return set_up_roles(self._database, {role: listed(logins) for role, logins in named.items()})

    def members(self) -> list[Member]:
        """The logins that have a role, by name."""
        from cstardb.administration.roles import list_members

        return list_members(self._database)
