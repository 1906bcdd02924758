"""What the repairs share: finding the results of earlier releases, and retracting them."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.edits.consequences import retractions
from cstardb.edits.performing import perform
from cstardb.storage import models
from cstardb.storage.activities import UPGRADE
from cstardb.storage.bulk_rows import among


def results_of(model: Any, activities: list[models.Activity]) -> Select[int]:
    query = select(models.Result.id).join_from(models.Result, model, model.id == models.Result.id)
    return query.where(among(models.Result.activity_id, [activity.id for activity in activities]))


def retract(session: Session, ensemble: models.Ensemble, results: set[int], reason: str) -> Iterator[str]:
    if perform(session, UPGRADE, [ensemble.id], retractions(session, results, reason), reason).id:
        yield reason
