"""Where the copies of a configuration are."""

import hashlib
import os
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.selection import Selected, all_configurations
from cstardb.storage.models import Configuration, Ensemble, GaugeField, Location, LocationNote
from cstardb.storage.models.views import current_location
from cstardb_compute.errors import FormatError


class Copy(NamedTuple):
    configuration: Selected
    id: int
    path: str
    site: str | None
    size_bytes: int | None

    @property
    def is_here(self) -> bool:
        # Unlike Path.exists, this takes a folder that may not be entered for a no.
        return os.access(self.path, os.F_OK)


def copies_of(session: Session, ensemble: Ensemble) -> list[Copy]:
    """By replica and number."""
    view, own = current_location.c, defaultdict[int, list[Any]](list)
    query = select(view.configuration_id, view.id, view.path, view.site, GaugeField.size_bytes)
    query = query.join(Configuration, Configuration.id == view.configuration_id).join(GaugeField)
    for key, *rest in session.execute(
        query.where(view.configuration_id.in_(configurations_of(ensemble))).order_by(view.id)
    ):
        own[key].append(rest)
    return [Copy(c, *rest) for c in all_configurations(session, ensemble) for rest in own[c.configuration_id]]


def is_located(session: Session, configuration_id: int, path: str) -> bool:
    query = select(current_location.c.id).filter_by(configuration_id=configuration_id, path=path)
    return session.scalar(query) is not None


def locate(
    session: Session, configuration_id: int, path: str, activity_id: int, site: str | None = None
) -> None:
    """Record a copy, which may have been there before."""
    place = {"configuration_id": configuration_id, "path": path}
    known = session.scalar(select(Location).filter_by(**place))
    location = known or Location(**place, activity_id=activity_id)
    session.add(location)
    if known or site:
        session.flush()
        session.add(LocationNote(location_id=location.id, is_there=True, site=site, activity_id=activity_id))


def is_untouched(path: Path, read_at: datetime | None) -> bool:
    """Following a live run must not read terabytes each time. `verify` does that."""
    try:
        return read_at is not None and max(path.stat().st_ctime, path.lstat().st_ctime) < read_at.timestamp()
    except OSError:
        return False


def sha256_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FormatError(f"{path}: cannot be read: {error.strerror}") from None
