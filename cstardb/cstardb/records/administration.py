"""Roles, upgrades and archives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Member:
    """A login that has a role."""

    login: str
    role: str
    """reader, contributor or administrator."""


@dataclass(frozen=True)
class Upgrade:
    """What an upgrade has done."""

    location: str
    old_version: str
    new_version: str
    """Of the schema. The two are equal if there was nothing to do."""
    backup: str | None
    """The copy of a SQLite file as it was."""
    repairs: tuple[str, ...] = ()
    """What an earlier release had stored wrongly, and what became of it."""


@dataclass(frozen=True)
class Archive:
    """An archive that was written."""

    path: str
    ensembles: tuple[str, ...]
    """With their targets."""
    rows: dict[str, int]
    """By table."""


@dataclass(frozen=True)
class Merge:
    """What the merge of an archive has changed."""

    ensembles: tuple[str, ...]
    added: dict[str, int]
    """Rows, by table."""
    updated: dict[str, int]
    """Jobs that have advanced, and rows that gained what they lacked, by table."""
    computed_twice: int
    """Signs, factors and measurements that each side has made for itself. The newer one is current."""
    repairs: tuple[str, ...] = ()
    """As in `Upgrade`, for the rows of an older archive, and for jobs whose ensemble has gained a setting."""
