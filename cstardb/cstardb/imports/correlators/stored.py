"""Reads the current rows of a correlator back, since new ones must fit them."""

from array import array
from functools import cache

from msgspec.json import decode
from sqlalchemy import Text, cast, select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import ContradictionError
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.series import Series
from cstardb.storage.models import Configuration, Ensemble, Replica, Result
from cstardb.storage.models.views import current_imported_correlator


class StoredSeries(Series):
    __slots__ = ("activity_id", "id", "is_imported", "symmetry")
    id: int
    activity_id: int
    is_imported: bool
    symmetry: str


def stored_series(session: Session, ensemble: Ensemble, name: str) -> list[StoredSeries]:
    """The oldest first."""
    view, found = current_imported_correlator.c, []
    query = (
        select(Replica.name, Configuration.number, view.source, cast(view.points, Text), view.first_time)
        .add_columns(
            view.source_time, cast(view.attributes, Text), Configuration.field_id, view.id, view.symmetry
        )
        .add_columns(Result.activity_id, Result.task_id)
        .join_from(current_imported_correlator, Configuration, Configuration.id == view.configuration_id)
        .join(Replica, Replica.id == Configuration.replica_id)
        .join(Result, Result.id == view.id)
        .where(view.ensemble_id == ensemble.id, view.name == name, ~Configuration.removed)
    )
    attributes_of = cache(lambda text: decode(text or "{}"))
    for row in session.execute(query.order_by(view.id).execution_options(yield_per=2000)):
        replica, number, source, points, first, x0, attributes, field_id, key, symmetry, activity_id, task = (
            row
        )
        place = f"import {activity_id}" if task is None else f"the stored run on {replica}n{number}"
        found.append(own := StoredSeries(replica, number, source, array("d", decode(points)), place))
        own.first, own.x0, own.attributes, own.field_id = first, x0, attributes_of(attributes), field_id
        own.chain = replica
        own.id, own.activity_id, own.is_imported, own.symmetry = key, activity_id, task is None, symmetry
    return found


def require_no_merged_copies(session: Session, last_activity: int) -> None:
    """What came with later activities must not repeat what was there. Each side has checked its own rows."""
    view = current_imported_correlator.c
    merged = select(view.ensemble_id, view.name).join(Result, Result.id == view.id)
    for ensemble_id, name in session.execute(
        merged.where(Result.activity_id > last_activity).distinct()
    ).all():
        rows = stored_series(session, ensemble := session.get_one(Ensemble, ensemble_id), name)
        ours = {id(row): row for row in rows if row.activity_id <= last_activity}
        theirs = [row for row in rows if ours and id(row) not in ours]
        copies = Copies([*ours.values(), *theirs])
        for row in theirs:
            if (original := copies.original_of(row)) and id(original) in ours:
                raise ContradictionError(
                    f"in {ensemble.name}, its correlator {name} of {row.title} has the same values as that of "
                    f"{original.title} here, so it would count twice. Withdraw one with `cstardb retract correlator`"
                )
