"""The catalogue as the pages see it: for reading only, and with a memory for what is slow to make."""

import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from sqlalchemy import func, select, text
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, all_configurations
from cstardb.storage import models
from cstardb.storage.database import Database
from cstardb.storage.models.provenance import ACTIVE_STATES

T = TypeVar("T")

_MOST_REMEMBERED = 64
# An administrator's SQL leaves no trace that `_state` would see.
_SECONDS_REMEMBERED = 300


class NotFound(Exception):
    pass


class Site:
    def __init__(self, url: str | os.PathLike[str] | None) -> None:
        self.database = Database(url)
        self.database.check()
        self._memory: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def close(self) -> None:
        self.database.close()

    @contextmanager
    def reading(self) -> Iterator[Session]:
        with self.database.read() as session:
            session.execute(
                text("PRAGMA query_only = ON" if self.database.file else "SET TRANSACTION READ ONLY")
            )
            yield session

    def remembered(self, session: Session, what: Hashable, make: Callable[[], T]) -> T:
        """Until anything in the catalogue changes."""
        key = what, _state(session), time.monotonic() // _SECONDS_REMEMBERED
        with self._lock:
            if key in self._memory:
                self._memory.move_to_end(key)
                return self._memory[key]  # type: ignore[no-any-return]
        value = make()
        with self._lock:
            self._memory[key] = value
            if len(self._memory) > _MOST_REMEMBERED:
                self._memory.popitem(last=False)
        return value


def _state(session: Session) -> Hashable:
    growing = (models.Activity, models.Result, models.Configuration, models.Location, models.Change)
    newest = select(*(select(func.max(model.id)).scalar_subquery() for model in growing))
    job, task = models.Job, models.Task
    progress = (
        select(job.id, job.state, task.state, func.count()).join(task).where(job.state.in_(ACTIVE_STATES))
    )
    return tuple(session.execute(newest).one()), frozenset(
        session.execute(progress.group_by(job.id, task.state))
    )


@dataclass(frozen=True)
class Visit:
    """One request for a page."""

    site: Site
    session: Session
    query: Any
    """The parameters after the ? of its URL."""

    def remembered(self, what: Hashable, make: Callable[[], T]) -> T:
        return self.site.remembered(self.session, what, make)

    def row(self, model: Any, key: int) -> Any:
        if key >= 2**31 or (found := self.session.get(model, key)) is None:
            raise NotFound(f"there is no {model.__tablename__} {key}")
        return found

    def ensemble(self, key: int) -> models.Ensemble:
        ensemble: models.Ensemble = self.row(models.Ensemble, key)
        if ensemble.removed:
            raise NotFound(f"{ensemble.name} has been removed; the log says by whom and why")
        return ensemble

    def configuration(self, ensemble_id: int, key: int) -> tuple[models.Ensemble, Selected]:
        ensemble, number = self.ensemble(ensemble_id), self.row(models.Configuration, key).number
        for found in all_configurations(self.session, ensemble, (number, number)):
            if found.configuration_id == key:
                return ensemble, found
        raise NotFound(f"{ensemble.name} has no such configuration, or it has been removed")
