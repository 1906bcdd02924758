"""Roles, upgrades and archives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Member:
    login: str
    role: str
    """reader, contributor or administrator."""


@dataclass(frozen=True)
class Upgrade:
    location: str
    old_version: str
    new_version: str
    """Of the schema. The two are equal if there was nothing to do."""
    backup: str | None
    """The copy of a SQLite file as it was."""
