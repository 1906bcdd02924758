"""Reads the current rows of a correlator back, since new ones must fit them."""

from array import array
from functools import cache

from msgspec.json import decode
from sqlalchemy import Text, cast, select
from sqlalchemy.orm import Session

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
