"""Imports, exports and checks."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ImportSummary:
    """What an import has stored, or would store."""

    id: int | None
    """None if nothing was stored."""
    ensemble: str
    dry_run: bool
    replicas: list[str]
    added: dict[str, int]
    """By the kind of row."""
    known: dict[str, int]
    """The rows that the catalogue already had."""
    files: dict[str, str]
    """The SHA-256 of each file that was read."""
    passed_over: dict[str, str]
    """Each other file, and why."""
    warnings: list[str]


@dataclass(frozen=True)
class Export:
    """The files that an export has written."""

    files: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Verification:
    """What a check has found."""

    checked: dict[str, int]
    faults: list[str]
    notes: list[str]
    """What could not be checked."""
    warnings: list[str] = field(default_factory=list)
    """What may be meant, but changes results."""


@dataclass(frozen=True)
class Relocation:
    """How the recorded copies have changed."""

    found: list[str]
    """The copies that are newly recorded."""
    forgotten: list[str]
    """Those that no longer count."""
    missing: list[str]
    """The configurations that the folder lacks."""
