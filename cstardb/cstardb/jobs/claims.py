"""Keeps a new job from work that is already queued or running.

The pending tasks of unfinished jobs are the claims. Writers take turns, so a command that reads them and
adds its own job in one transaction cannot be overtaken.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.jobs.ingest import ACTIVE_STATES
from cstardb.jobs.kind import Kinds
from cstardb.jobs.overlap import SHARED, Subject
from cstardb.jobs.schedulers.base import Placement
from cstardb.storage.models import Configuration, Ensemble, Job, Task


class Claims:
    def __init__(self, session: Session, kinds: Kinds) -> None:
        self._kinds = kinds
        self._holders: dict[Hashable, tuple[float, Job]] = {}
        self._met: dict[Job, set[str]] = {}
        self.last_holder: int | None = None
        for job in session.scalars(select(Job).where(Job.state.in_(ACTIVE_STATES)).order_by(Job.id)).all():
            ensemble = session.get_one(Ensemble, job.ensemble_id)
            query = select(Task.request, Task.label, Task.configuration_id, Configuration.field_id)
            # A job that starts again by itself gives its failed tasks another try.
            states = ["pending", "failed"] if Placement.of(job).resubmit else ["pending"]
            pending = query.outerjoin(Configuration).where(Task.job_id == job.id, Task.state.in_(states))
            for request, label, configuration_id, field_id in session.execute(pending).all():
                subject = Subject(ensemble, label, configuration_id, field_id)
                kinds[job.kind].narrowed(request, subject, partial(self._hold, job))

    def unclaimed(self, kind: str, subject: Subject, request: Any) -> Any:
        """What no job holds of this request, or None."""
        return self._kinds[kind].narrowed(request, subject, partial(self._is_free, subject.label))

    @property
    def overlaps(self) -> list[str]:
        """One line for each job that has held work back so far."""
        return [
            f"job {job.id} ({job.kind}, by {job.activity.user_name}) is already {job.state} with some of this "
            f"work, on {len(labels)} configuration{'s' * (len(labels) > 1)}; that is not launched again"
            for job, labels in self._met.items()
        ]

    def _hold(self, job: Job, piece: Hashable, extent: float) -> bool:
        if piece not in self._holders or extent > self._holders[piece][0]:
            self._holders[piece] = extent, job
        return False

    def _is_free(self, label: str, piece: Hashable, extent: float) -> bool:
        if piece not in self._holders:
            return True
        held, holder = self._holders[piece]
        if extent == SHARED if held == SHARED else extent > held:
            return True
        self._met.setdefault(holder, set()).add(label)
        self.last_holder = holder.id
        return False
