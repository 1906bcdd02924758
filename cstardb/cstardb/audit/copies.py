"""The copies of configurations, and when the checksum of each was last confirmed."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.locations import Copy
from cstardb.ensembles.selection import Selected
from cstardb.records.ensembles import ConfigurationInfo, CopyInfo
from cstardb.storage.activities import IMPORT_RUN, record_activity
from cstardb.storage.bulk_rows import among, batches, insert_rows
from cstardb.storage.models import Activity, Location, LocationNote
from cstardb.storage.models.views import current_location

_VERIFY = "verify"
_READING_FILES = ("config add", IMPORT_RUN, "run generate", _VERIFY)


def describe_configurations(session: Session, chosen: Sequence[Selected]) -> list[ConfigurationInfo]:
    view, copies = current_location.c, defaultdict(list)
    for ids in batches(c.configuration_id for c in chosen):
        rows = session.execute(
            select(current_location).where(among(view.configuration_id, ids)).order_by(view.id)
        ).all()
        times = _last_confirmed(session, [row.id for row in rows])
        for row in rows:
            copies[row.configuration_id].append(CopyInfo(row.path, row.site, times.get(row.id)))
    return [ConfigurationInfo(*c[2:], tuple(copies[c.configuration_id])) for c in chosen]


def _last_confirmed(session: Session, location_ids: list[int]) -> dict[int, datetime]:
    added = select(Location.id, Location.activity_id).where(among(Location.id, location_ids))
    noted = select(LocationNote.location_id, LocationNote.activity_id).filter_by(is_there=True)
    events = session.execute(
        added.union_all(noted.where(among(LocationNote.location_id, location_ids)))
    ).all()
    authors = session.scalars(select(Activity).where(among(Activity.id, sorted({x for _, x in events}))))
    times = {x.id: x.created_at for x in authors if x.kind in _READING_FILES or x.parameters.get("checked")}
    return dict(sorted((key, times[author]) for key, author in events if author in times))


def note_confirmed(session: Session, copies: Sequence[Copy], ensemble_ids: list[int]) -> None:
    """Reading may have taken hours, so those that were forgotten meanwhile are left out."""
    query, ids = select(current_location.c.id, current_location.c.site), batches(copy.id for copy in copies)
    rows = [row for own in ids for row in session.execute(query.where(among(current_location.c.id, own)))]
    activity_id = record_activity(session, _VERIFY, {"files": len(rows)}, about=ensemble_ids).id
    insert_rows(
        session,
        LocationNote,
        "location_id site is_there activity_id",
        ((*row, True, activity_id) for row in rows),
    )
