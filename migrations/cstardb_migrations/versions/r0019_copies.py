"""A copy belongs to one site, and its notes say what was found there. A field keeps its landmarks."""

from itertools import groupby
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0019"
down_revision = "0018"

_VIEWS = {
    "recorded_location": """
        SELECT l.id, l.configuration_id, l.path, NULLIF(l.site, '') AS site, n.finding,
            COALESCE(n.activity_id, l.activity_id) AS activity_id
        FROM location l
        LEFT JOIN location_note n
            ON n.id = (SELECT MAX(id) FROM location_note WHERE location_id = l.id AND finding IS NOT NULL)
        WHERE COALESCE((SELECT is_there FROM location_note WHERE location_id = l.id ORDER BY id DESC LIMIT 1), TRUE)""",
    "current_location": """
        SELECT id, configuration_id, path, site FROM recorded_location
        WHERE COALESCE(finding, '') NOT IN ('damaged', 'missing')""",
}

_ACTIVITY = sa.table("activity", sa.column("id"), sa.column("kind"), sa.column("parameters", sa.JSON()))
_LOCATION = sa.table("location", *map(sa.column, ("id", "configuration_id", "path", "site", "activity_id")))
_NOTE = sa.table(
    "location_note", *map(sa.column, ("id", "location_id", "is_there", "site", "finding", "activity_id"))
)


def upgrade() -> None:
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    if is_sqlite:  # As in revision 0006.
        op.execute("PRAGMA legacy_alter_table = ON")
    op.add_column("gauge_field", sa.Column("landmarks", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("location", sa.Column("site", sa.Text(), nullable=False, server_default=""))
    op.add_column("location_note", sa.Column("finding", sa.Text(), nullable=True))
    with op.batch_alter_table("location") as batch:
        batch.drop_constraint(name := op.f("uq_location_configuration_id"), type_="unique")
        batch.create_unique_constraint(name, ["configuration_id", "path", "site"])
    _state_findings()
    _give_each_site_its_copy()
    for column in ("old_value", "new_value"):
        op.execute(f"UPDATE change SET {column} = 'true' WHERE record = 'location' AND {column} IS NOT NULL")
    for view, query in _VIEWS.items():
        if is_sqlite:
            op.execute(f"DROP VIEW IF EXISTS {view}")
        op.execute(f"CREATE {'' if is_sqlite else 'OR REPLACE'} VIEW {view} AS {query}")
    with op.batch_alter_table("location_note") as batch:
        batch.drop_column("site")
        batch.create_check_constraint(
            op.f("ck_location_note_finding"), "finding IN ('right', 'unread', 'damaged', 'missing')"
        )
    if is_sqlite:
        op.execute("PRAGMA legacy_alter_table = OFF")


def _state_findings() -> None:
    """Until now the command that wrote a note told whether it had read the file."""
    authors = sa.select(_ACTIVITY).where(_ACTIVITY.c.id.in_(sa.select(_NOTE.c.activity_id)))
    for key, kind, given in op.get_bind().execute(authors.where(_ACTIVITY.c.kind != "undo")).all():
        finding = "unread" if kind == "config relocate" and not given.get("checked") else "right"
        op.execute(_NOTE.update().where(_NOTE.c.activity_id == key, _NOTE.c.is_there).values(finding=finding))


def _give_each_site_its_copy() -> None:
    """A path had one site at a time, so recording it at another site dropped the first."""
    bind, link = op.get_bind(), _NOTE.c.location_id
    with_sites = sa.select(link).where(_NOTE.c.site.is_not(None))
    query = sa.select(_NOTE, _ACTIVITY.c.kind, _LOCATION.c.activity_id.label("maker")).where(
        _NOTE.c.activity_id == _ACTIVITY.c.id, link == _LOCATION.c.id, link.in_(with_sites.correlate(None))
    )
    for key, rows in groupby(bind.execute(query.order_by(link, _NOTE.c.id)).all(), lambda x: x.location_id):
        notes = list(rows)
        last, sites, own = notes[-1].site, _standing_sites(notes), _LOCATION.c.id == key
        first_author = sites.pop(last, None)
        bind.execute(_LOCATION.update().where(own).values(site=last or ""))
        if sites and first_author:
            bind.execute(_LOCATION.update().where(own).values(activity_id=first_author))
        for site, author in sites.items():
            place = bind.execute(sa.select(_LOCATION.c.configuration_id, _LOCATION.c.path).where(own)).one()
            row = _LOCATION.insert().values(**place._asdict(), site=site or "", activity_id=author)
            new = bind.scalar(row.returning(_LOCATION.c.id))
            its_notes = _NOTE.update().where(link == key, _NOTE.c.site.is_not_distinct_from(site))
            bind.execute(its_notes.values(location_id=new))


def _standing_sites(notes: list[Any]) -> dict[str | None, int]:
    """With the activity that recorded each. What was forgotten or undone stays so."""
    sites: dict[str | None, int] = {} if notes[0].activity_id == notes[0].maker else {None: notes[0].maker}
    for before, note in zip([None, *notes], notes, strict=False):
        if not note.is_there:
            sites = {}
            continue
        if note.kind == "undo":
            sites.pop(before and before.site, None)
        # The same host has read the file again, and only named its site.
        elif note.finding == "right" and note.site and not (before and before.site):
            sites.pop(None, None)
        sites.setdefault(note.site, note.activity_id)
    return sites
