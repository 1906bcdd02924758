"""Edits, the log, notes, and the state of the work."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Edit:
    """A change of stored rows."""

    id: int | None
    """In the log, for `undo`. None if there was nothing to change."""
    kind: str
    changes: tuple[str, ...]
    stale_analyses: tuple[int, ...]
    """Those that this edit has made stale."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class LogEntry:
    """One thing that was done to the catalogue."""

    id: int
    kind: str
    ensemble: str | None
    """By its present name."""
    user: str
    host: str
    created_at: datetime
    command: str
    reason: str | None
    changes: tuple[str, ...]
    job: int | None
    undoes: int | None
    undone_by: int | None

    @property
    def story(self) -> list[str]:
        """The changes, with the reason and the links to other entries, as short phrases."""
        before = {"job": self.job, "undoes": self.undoes}
        after = {"reason:": self.reason, "undone by": self.undone_by}
        first, last = ([f"{what} {x}" for what, x in own.items() if x] for own in (before, after))
        return [*first, *self.changes, *last]


@dataclass(frozen=True)
class Note:
    """A note on an ensemble or on one of its configurations."""

    id: int
    """In the log, for `undo`."""
    text: str
    replica: str | None
    number: int | None
    """Both are None for a note on the whole ensemble."""
    user: str
    created_at: datetime


@dataclass(frozen=True)
class WorkStatus:
    """The four counts are of configurations, and add up to all of them."""

    ensemble: str
    work: str
    done: int
    running: int
    failed: int
    missing: int
    core_hours: float
    command: str | None
    """It fills the gap. None if there is none, or if no job can."""
