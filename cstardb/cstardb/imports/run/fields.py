"""Checks the configuration files of a tree. That takes seconds for each, so it holds no lock."""

from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from sqlalchemy.orm import Session

from cstardb.ensembles.locations import confirmations, is_untouched, sha256_of
from cstardb.ensembles.selection import all_configurations
from cstardb.errors import CstardbError
from cstardb.imports.configurations import Mention
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.runs import Run
from cstardb.physics import EnsembleDefinition
from cstardb.storage import models
from cstardb_compute.errors import FormatError
from cstardb_compute.formats.field_files import inspect, layout_of
from cstardb_compute.formats.openqcd import file_size


class KnownFiles(NamedTuple):
    checksums: dict[tuple[str, int], str | None]
    """By replica and number."""
    checked_at: dict[str, datetime]
    """By path."""

    @classmethod
    def of(cls, session: Session, ensemble: models.Ensemble | None) -> "KnownFiles":
        if ensemble is None:
            return cls({}, {})
        known = all_configurations(session, ensemble)
        # Files keep their names when their replica is renamed.
        checksums = {(Path(c.path).name.rpartition("n")[0], c.number): c.sha256 for c in known if c.path}
        checksums |= {(c.replica, c.number): c.sha256 for c in known}
        return cls(checksums, confirmations(session, (c.configuration_id for c in known)))


def drop_unfinished(run: Run, ensemble: EnsembleDefinition, journal: Journal) -> None:
    """A live run may be writing its last file just now."""
    files, last = run.files, max(run.files.fields, default=None)
    if last and run.logs and all(last > max(log.saved, default=0) for log in run.logs):
        for path in files.fields.pop(last):
            if path.stat().st_size < file_size(ensemble.lattice, ensemble.groups):
                journal.pass_over(path, "it is incomplete, and the log does not report it yet")
            else:
                files.fields[last].append(path)


def check_files(
    candidates: Sequence[tuple[str, int, Path, Mention]],
    ensemble: EnsembleDefinition,
    known: KnownFiles,
    journal: Journal,
    dry_run: bool,
    progress: Callable[[int, int], None] | None,
) -> None:
    """Each candidate is a replica, a number, a path and the mention to complete."""
    changed = [x for x in candidates if not is_untouched(x[2], known.checked_at.get(str(x[2])))]
    for done, (replica, number, path, mention) in enumerate(changed):
        if progress and not dry_run:
            progress(done, len(changed))
        expected = mention.summary.sha256 if mention.summary else known.checksums.get((replica, number))
        try:
            if dry_run:
                layout_of(path, ensemble.lattice, ensemble.groups)
                continue
            if expected is None:
                mention.summary = inspect(path, ensemble.lattice, ensemble.groups).summary
                expected = mention.summary.sha256
            elif sha256_of(path) != expected:
                raise FormatError(
                    f"{path}: configuration {number} of {replica} is already known with other contents"
                )
        except FormatError as error:
            raise CstardbError(f"{error}; nothing was stored, and --exclude leaves a file out") from None
        journal.checksums[str(path)] = expected
    if progress and changed and not dry_run:
        progress(len(changed), len(changed))
    for _, _, path, mention in candidates:
        mention.paths.append(str(path))
