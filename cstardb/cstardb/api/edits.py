"""The methods for corrections, retractions, remarks and the log."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cstardb.api.base import OpenCatalogue, find_ensemble
from cstardb.api.ensembles import QcdmlFlavours, QcdmlQhats
from cstardb.ensembles.selection import Selection
from cstardb.options.common import (
    AnyName,
    Configs,
    FilePath,
    JobNumber,
    Name,
    Names,
    Numbers,
    Reason,
    Replicas,
    listed,
)
from cstardb.options.declaration import Usage
from cstardb.records.edits import Edit, LogEntry
from cstardb.records.results import Retraction

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

_Old = Annotated[str, Usage("OLD"), "The present name."]
_New = Annotated[str, Usage("NEW"), "The new name."]
_AnyReason = Annotated[str | None, Usage("TEXT"), "Why, for the log."]
_Tags = Annotated[Names, Usage("TAG..."), "Any text without commas."]


class EditMethods(OpenCatalogue):
    """Corrections, retractions, remarks and the log."""

    def rename_ensemble(self, old: _Old, new: _New, *, reason: _AnyReason = None) -> Edit:
        """Give an ensemble or a target another name."""
        from cstardb.edits.corrections import rename_ensemble

        with self._database.write() as session:
            return rename_ensemble(session, find_ensemble(session, old), new, reason)

    def rename_replica(self, ensemble: Name, old: _Old, new: _New, *, reason: _AnyReason = None) -> Edit:
        """Give a replica another name.

        Its files keep theirs, and files with the old name still join it.
        """
        from cstardb.edits.corrections import rename_replica

        with self._editing() as session:
            return rename_replica(session, find_ensemble(session, ensemble), old, new, reason)

    def rename_flavour(self, ensemble: Name, old: _Old, new: _New, *, reason: _AnyReason = None) -> Edit:
        """Give a flavour another name, in the ensemble and in its targets."""
        from cstardb.edits.corrections import rename_flavour

        with self._editing() as session:
            return rename_flavour(session, find_ensemble(session, ensemble), old, new, reason)

    def amend_ensemble(
        self,
        name: Name,
        file: Annotated[FilePath, Usage("FILE.toml"), "The corrected description, or a QCDml document."],
        *,
        reason: Reason,
        flavours: QcdmlFlavours = None,
        qhat: QcdmlQhats = None,
    ) -> Edit:
        """Correct the parameters of an ensemble.

        Results that depend on a changed one stop being current, and all others stay.
        """
        from cstardb.edits.amendment import amend
        from cstardb.qcdml.ensemble_file import Hints, read_ensemble_file

        given = read_ensemble_file(Path(file), Hints.of(None, flavours, qhat))
        with self._editing() as session:
            return amend(session, find_ensemble(session, name), given, reason)

    def remove_ensemble(self, name: Name, *, reason: Reason) -> Edit:
        """Remove a target, or an ensemble with its targets.

        The name is free again, and no file is touched.
        """
        from cstardb.edits.corrections import remove_ensemble

        with self._editing() as session:
            return remove_ensemble(session, find_ensemble(session, name), reason)

    def remove_configurations(
        self, ensemble: Name, *, reason: Reason, configs: Configs = None, replicas: Replicas = None
    ) -> Edit:
        """Remove configurations, or a whole replica.

        They leave the ensemble and its targets. No file is touched.
        """
        from cstardb.edits.corrections import remove_configurations

        with self._editing() as session:
            selection = Selection.of(configs, replicas)
            return remove_configurations(session, find_ensemble(session, ensemble), selection, reason)

    def retract(
        self,
        name: str,
        record: Literal["sign", "factor", "weight", "measurement", "imported correlator"],
        *,
        configs: Numbers,
        reason: str,
        replicas: Names | None = None,
        flavour: str | None = None,
        kind: str | None = None,
    ) -> Retraction:
        """Withdraw results, so that the work can be done again.

        `record` is "sign", "factor", "weight", "measurement" or "imported correlator". `kind` selects one kind
        of factor, or the measurements or correlators of one name.
        """
        from cstardb.edits.retraction import retract_rows

        with self._database.write() as session:
            selection = Selection.of(configs, replicas)
            return retract_rows(
                session, find_ensemble(session, name), record, selection, flavour, kind, reason
            )

    def retract_job(self, job_id: JobNumber, *, reason: Reason) -> Retraction:
        """Retract all results of a job, and those that build on them.

        Rows that it superseded become current again.
        """
        from cstardb.edits.retraction import retract_job
        from cstardb.jobs.ingest import find_job

        with self._database.write() as session:
            return retract_job(session, find_job(session, job_id), reason)

    def retract_import(
        self,
        import_id: Annotated[int, Usage("IMPORT"), "The number of an import, as in v_imports."],
        *,
        reason: Reason,
    ) -> Retraction:
        """Retract all results of an import.

        These are its signs, factors, weights, measurements and correlators. Its configurations and their
        history stay.
        """
        from cstardb.edits.retraction import retract_import

        with self._database.write() as session:
            return retract_import(session, import_id, reason)

    def undo(
        self, entry: Annotated[int, Usage("ID"), "The number of an entry of the log."], *, reason: Reason
    ) -> Edit:
        """Reverse an entry of the log.

        That may be an edit, a retraction, an import, an addition or an undo. Configurations that it created are
        removed. If later work rests on it, the refusal says which.
        """
        from cstardb.edits.undo import undo

        with self._editing() as session:
            return undo(session, entry, reason)

    def log(self, name: AnyName = None) -> list[LogEntry]:
        """List all that was done, with who did it and why.

        The oldest entry comes first. The entries of an ensemble include those of its targets.
        """
        from cstardb.audit.log import log_of

        with self._database.read() as session:
            return log_of(session, name)

    def describe_ensemble(
        self,
        name: Name,
        *,
        description: Annotated[str | None, Usage("TEXT"), "What the ensemble is for."] = None,
        owner: Annotated[str | None, Usage("TEXT"), "Whom to ask about it."] = None,
        reference: Annotated[str | None, Usage("TEXT"), "What to cite for it."] = None,
    ) -> Edit:
        """Set the description, the owner or the reference.

        An empty text takes one away.
        """
        from cstardb.edits.remarks import describe

        with self._database.write() as session:
            texts = {"description": description, "owner": owner, "reference": reference}
            return describe(session, find_ensemble(session, name), texts)

    def add_tags(self, name: Name, tags: _Tags) -> Edit:
        """Tag an ensemble or a target."""
        from cstardb.edits.remarks import set_tags

        with self._database.write() as session:
            return set_tags(session, find_ensemble(session, name), listed(tags), are_wanted=True)

    def remove_tags(self, name: Name, tags: _Tags) -> Edit:
        """Take tags away."""
        from cstardb.edits.remarks import set_tags

        with self._database.write() as session:
            return set_tags(session, find_ensemble(session, name), listed(tags), are_wanted=False)

    def add_note(
        self,
        name: Name,
        text: Annotated[str, Usage("TEXT"), "The note."],
        *,
        configs: Configs = None,
        replicas: Replicas = None,
    ) -> Edit:
        """Write a note on an ensemble, or on some of its configurations.

        `ensemble show` prints the notes, and `undo` takes one away.
        """
        from cstardb.edits.remarks import add_note

        with self._database.write() as session:
            return add_note(session, find_ensemble(session, name), text, Selection.of(configs, replicas))

    @contextmanager
    def _editing(self) -> Iterator["Session"]:
        """A job that has ended unnoticed must not stand in the way."""
        from cstardb.jobs.tracking import sync_active

        sync_active(self._database)
        with self._database.write() as session:
            yield session
