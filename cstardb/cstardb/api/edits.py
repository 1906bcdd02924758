"""Corrections, remarks and the log."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cstardb.api.base import FilePath, Methods, Names, all_kinds, find_ensemble, listed
from cstardb.ensembles.selection import Numbers, Selection
from cstardb.records.edits import Edit, LogEntry

if TYPE_CHECKING:
    from sqlalchemy.orm import Session


class EditMethods(Methods):
    def rename_ensemble(self, old: str, new: str, *, reason: str | None = None) -> Edit:
        """Give an ensemble or a target another name."""
        from cstardb.edits.corrections import rename_ensemble

        with self._database.write() as session:
            return rename_ensemble(session, find_ensemble(session, old), new, reason)

    def rename_replica(self, ensemble: str, old: str, new: str, *, reason: str | None = None) -> Edit:
        """Give a replica another name. Its files keep theirs, and files with the old name still join it."""
        from cstardb.edits.corrections import rename_replica

        with self._editing() as session:
            return rename_replica(session, find_ensemble(session, ensemble), old, new, reason)

    def rename_flavour(self, ensemble: str, old: str, new: str, *, reason: str | None = None) -> Edit:
        """Give a flavour another name, in the ensemble and in its targets."""
        from cstardb.edits.corrections import rename_flavour

        with self._editing() as session:
            return rename_flavour(session, find_ensemble(session, ensemble), old, new, reason)

    def amend_ensemble(
        self,
        name: str,
        file: FilePath,
        *,
        reason: str,
        flavours: Names | None = None,
        qhat: str | Iterable[int] | None = None,
    ) -> Edit:
        """Correct the parameters to those of a TOML file or a QCDml document.

        Results that depend on a changed one stop being current. `flavours` and `qhat` are as in `add_ensemble`.
        """
        from cstardb.edits.amendment import amend
        from cstardb.ensembles.file import Hints

        hints = Hints.of(None, listed(flavours), qhat)
        with self._editing() as session:
            return amend(session, find_ensemble(session, name), Path(file), hints, reason)

    def remove_ensemble(self, name: str, *, reason: str) -> Edit:
        """Remove a target, or an ensemble with its targets. The name is free again, and no file is touched."""
        from cstardb.edits.corrections import remove_ensemble

        with self._editing() as session:
            return remove_ensemble(session, find_ensemble(session, name), reason)

    def remove_configurations(
        self, ensemble: str, *, reason: str, configs: Numbers | None = None, replicas: Names | None = None
    ) -> Edit:
        """Remove configurations from an ensemble and its targets. No file is touched."""
        from cstardb.edits.corrections import remove_configurations

        with self._editing() as session:
            selection = Selection.of(configs, replicas)
            return remove_configurations(session, find_ensemble(session, ensemble), selection, reason)

    def undo(self, entry: int, *, reason: str) -> Edit:
        """Reverse an entry of the log: an edit, a retraction, an import, an addition or an undo.

        If later work rests on it, the refusal says which.
        """
        from cstardb.edits.undo import undo

        with self._editing() as session:
            return undo(session, entry, reason)

    def log(self, name: str | None = None) -> list[LogEntry]:
        """All that was done to the catalogue, or to one ensemble and its targets, oldest first."""
        from cstardb.audit.log import log_of

        with self._database.read() as session:
            return log_of(session, name)

    def describe_ensemble(
        self,
        name: str,
        *,
        description: str | None = None,
        owner: str | None = None,
        reference: str | None = None,
    ) -> Edit:
        """Set the texts that are given. An empty one is taken away."""
        from cstardb.edits.remarks import describe

        with self._database.write() as session:
            texts = {"description": description, "owner": owner, "reference": reference}
            return describe(session, find_ensemble(session, name), texts)

    def add_tags(self, name: str, tags: Names) -> Edit:
        """Tag an ensemble or a target."""
        from cstardb.edits.remarks import set_tags

        with self._database.write() as session:
            return set_tags(session, find_ensemble(session, name), listed(tags), are_wanted=True)

    def remove_tags(self, name: str, tags: Names) -> Edit:
        """Take tags away."""
        from cstardb.edits.remarks import set_tags

        with self._database.write() as session:
            return set_tags(session, find_ensemble(session, name), listed(tags), are_wanted=False)

    def add_note(
        self, name: str, text: str, *, configs: Numbers | None = None, replicas: Names | None = None
    ) -> Edit:
        """Write a note on an ensemble, or on some of its configurations. `undo` takes it away."""
        from cstardb.edits.remarks import add_note

        with self._database.write() as session:
            return add_note(session, find_ensemble(session, name), text, Selection.of(configs, replicas))

    @contextmanager
    def _editing(self) -> Iterator[Session]:
        """A job that has ended unnoticed must not stand in the way."""
        from cstardb.jobs.tracking import sync_active

        sync_active(self._database, all_kinds())
        with self._database.write() as session:
            yield session
