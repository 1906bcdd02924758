"""Upgrades, roles and archives."""

from cstardb.api.base import Methods


class AdministrationMethods(Methods):
    pass
