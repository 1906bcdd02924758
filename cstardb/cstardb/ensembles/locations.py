"""Where the copies of a configuration are, and what was last found there."""

import hashlib
import os
import socket
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from enum import IntEnum
from pathlib import Path
from typing import Any, Literal, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, all_configurations
from cstardb.records.ensembles import ConfigurationInfo, CopyInfo
from cstardb.storage.activities import CONFIG_ADD, IMPORT_RUN, record_activity
from cstardb.storage.bulk_rows import insert_rows, rows_among, values_among
from cstardb.storage.models import Activity, Configuration, Ensemble, GaugeField, Location, LocationNote
from cstardb.storage.models.views import current_location, recorded_location
from cstardb_compute.errors import FormatError

Finding = Literal["right", "unread", "damaged", "missing"]

VERIFY = "verify"
_FAULTS = ("damaged", "missing")
_READING_FILES = (CONFIG_ADD, IMPORT_RUN, "run generate")


class Worth(IntEnum):
    NONE = 0
    UNCONFIRMED = 1
    GOOD = 2


class Copy(NamedTuple):
    configuration: Selected
    id: int
    path: str
    site: str | None
    size_bytes: int | None
    finding: Finding
    found_at: datetime
    found_on: str
    """The host."""

    @property
    def is_here(self) -> bool:
        # Unlike Path.exists, this takes a folder that may not be entered for a no.
        return os.access(self.path, os.F_OK)

    @property
    def fault(self) -> Finding | None:
        return self.finding if self.finding in _FAULTS else None

    @property
    def confirmed_at(self) -> datetime | None:
        return self.found_at if self.finding == "right" else None

    @property
    def was_seen_from_here(self) -> bool:
        return self.finding != "unread" and self.found_on == socket.gethostname()


def copies_of(session: Session, ensemble: Ensemble) -> list[Copy]:
    """By replica and number."""
    return copies_among(session, all_configurations(session, ensemble))


def copies_among(session: Session, chosen: Sequence[Selected]) -> list[Copy]:
    """Those with a fault too."""
    found = _recorded(session, [c.configuration_id for c in chosen])
    return [Copy(c, *rest) for c in chosen for rest in found[c.configuration_id]]


def describe_configurations(session: Session, chosen: Sequence[Selected]) -> list[ConfigurationInfo]:
    """With their copies, as `config list` shows them."""
    copies = defaultdict(list)
    for x in copies_among(session, chosen):
        copies[x.configuration.configuration_id].append(CopyInfo(x.path, x.site, x.confirmed_at, x.fault))
    return [ConfigurationInfo(*c[2:], tuple(copies[c.configuration_id])) for c in chosen]


def confirmations(session: Session, configuration_ids: Iterable[int]) -> dict[str, datetime]:
    """For each path of theirs that was last found to be right, when that was."""
    rows = [row for own in _recorded(session, configuration_ids).values() for row in own]
    faulty = {path for _, path, _, _, finding, *_ in rows if finding in _FAULTS}
    return {path: at for _, path, _, _, finding, at, _ in rows if finding == "right" and path not in faulty}


def _recorded(session: Session, configuration_ids: Iterable[int]) -> dict[int, list[Any]]:
    """For each configuration, the other fields of its copies."""
    view, found = recorded_location.c, defaultdict[int, list[Any]](list)
    query = select(recorded_location, GaugeField.size_bytes).select_from(recorded_location).order_by(view.id)
    query = query.join(Configuration, Configuration.id == view.configuration_id).join(GaugeField)
    rows = rows_among(session, query, view.configuration_id, configuration_ids)
    authors = {
        x.id: x for (x,) in rows_among(session, select(Activity), Activity.id, {x.activity_id for x in rows})
    }
    for row in rows:
        author = authors[row.activity_id]
        # Without a note, the command that recorded the copy tells whether it was read.
        was_read = author.kind in _READING_FILES or author.parameters.get("checked")
        finding = row.finding or ("right" if was_read else "unread")
        found[row.configuration_id].append(
            (row.id, row.path, row.site, row.size_bytes, finding, author.created_at, author.host)
        )
    return found


def in_sight(copies: Iterable[Copy]) -> set[Copy]:
    """Those whose folder this host reads, so that an absent file is gone. Other sites may have the same path."""
    folders = defaultdict(list)
    for copy in copies:
        folders[Path(copy.path).parent].append(copy)
    seen = set[Copy]()
    for folder, own in folders.items():
        sites = {copy.site for copy in own if copy.was_seen_from_here}
        if not sites and len({copy.site for copy in own}) == 1 and any(copy.is_here for copy in own):
            sites = {own[0].site}
        if os.access(folder, os.X_OK):
            seen.update(copy for copy in own if copy.site in sites)
    return seen


def worth_of(copy: Copy, is_in_sight: bool) -> Worth:
    """A file in sight is looked at, and read if it has been touched since it was confirmed."""
    path = Path(copy.path)
    if is_in_sight:
        sha256 = None if is_untouched(path, copy.confirmed_at) else copy.configuration.sha256
        try:
            is_good = copy.is_here and not damage_of(path, sha256, copy.size_bytes)
        except FormatError:
            return Worth.UNCONFIRMED
        return Worth.GOOD if is_good else Worth.NONE
    if copy.fault or (copy.was_seen_from_here and not copy.site):
        return Worth.NONE
    # A site's folder that this host cannot find any more, or finds without the file, may have been purged.
    may_be_purged = copy.was_seen_from_here or (not copy.is_here and os.access(path.parent, os.F_OK))
    return Worth.GOOD if copy.site and copy.confirmed_at and not may_be_purged else Worth.UNCONFIRMED


def is_located(session: Session, configuration_id: int, path: str) -> bool:
    query = select(current_location.c.id).filter_by(configuration_id=configuration_id, path=path)
    return session.scalar(query.limit(1)) is not None


def locate(
    session: Session,
    configuration_id: int,
    path: str,
    activity_id: int,
    site: str | None = None,
    finding: Finding = "right",
) -> None:
    """Record a copy, which may have been there before."""
    place = {"configuration_id": configuration_id, "path": path, "site": site or ""}
    if known := session.scalar(select(Location.id).filter_by(**place)):
        session.add(LocationNote(location_id=known, is_there=True, finding=finding, activity_id=activity_id))
    else:
        session.add(Location(**place, activity_id=activity_id))


def note_findings(session: Session, findings: Mapping[int, Finding], activity_id: int) -> None:
    """By the id of the copy. Reading may have taken hours, so those that were forgotten meanwhile are left out."""
    recorded = recorded_location.c.id
    ids = values_among(session, select(recorded), recorded, findings)
    rows = ((key, True, findings[key], activity_id) for key in sorted(ids))
    insert_rows(session, LocationNote, "location_id is_there finding activity_id", rows)


def note_gone(session: Session, copies: Iterable[Copy], activity_id: int) -> None:
    session.add_all(LocationNote(location_id=x.id, is_there=False, activity_id=activity_id) for x in copies)


def note_damage(session: Session, ensemble: str, ids: Sequence[int]) -> None:
    """For a command that has come across damaged copies, and records nothing else."""
    activity = record_activity(session, VERIFY, {"ensemble": ensemble, "files": len(ids)})
    note_findings(session, dict.fromkeys(ids, "damaged"), activity.id)


def damage_of(path: Path, sha256: str | None, size: int | None = None) -> str | None:
    """Compares what is given. A file that cannot be read is a FormatError, and no damage."""
    with _reading(path):
        if size and (length := path.stat().st_size) != size:
            return f"{path}: it has {length} bytes, but {size} were registered"
    if sha256 and (found := sha256_of(path)) != sha256:
        return f"{path}: its SHA-256 checksum is {found}, but {sha256} was registered"
    return None


def is_untouched(path: Path, read_at: datetime | None) -> bool:
    """Following a live run must not read terabytes each time. `verify` does that."""
    try:
        return read_at is not None and max(path.stat().st_ctime, path.lstat().st_ctime) < read_at.timestamp()
    except OSError:
        return False


def sha256_of(path: Path) -> str:
    with _reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FormatError(f"{path}: cannot be read: {error.strerror}") from None
