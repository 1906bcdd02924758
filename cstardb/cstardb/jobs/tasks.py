"""What a kind of job hands to the launcher, and what it gets back at ingest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec
from sqlalchemy.orm import Session

from cstardb import models
from cstardb.selection import Selected

T = TypeVar("T")


@dataclass(frozen=True)
class PlannedTask:
    label: str
    configuration: Selected | None
    request: msgspec.Struct


@dataclass(frozen=True)
class Work:
    kind: str
    parameters: Mapping[str, Any]
    """For the provenance."""
    plan: Callable[[Session, models.Ensemble], Sequence[PlannedTask]]
    inputs: Mapping[str, str] = field(default_factory=dict)
    """The checksum of each file that is read, apart from the tasks' configurations."""


class RejectedResult(Exception):
    """A result file is whole, but its content cannot be right."""


@dataclass(frozen=True)
class Delivery:
    session: Session
    job: models.Job
    task: models.Task
    raw_output: Any

    @property
    def ensemble(self) -> models.Ensemble:
        return self.session.get_one(models.Ensemble, self.job.ensemble_id)

    @property
    def configuration(self) -> models.Configuration:
        return self.session.get_one(models.Configuration, self.task.configuration_id)

    def request(self, kind: type[T]) -> T:
        return msgspec.convert(self.task.request, kind)

    def output(self, kind: type[T]) -> T:
        try:
            return msgspec.convert(self.raw_output, kind)
        except msgspec.ValidationError as error:
            # A number that is not finite arrives as null.
            raise RejectedResult(f"a value is missing or not finite: {error}") from None

    def new_result_id(self, builds_on: int | None = None) -> int:
        if builds_on is not None and self.session.get(models.Retraction, builds_on) is not None:
            raise RejectedResult("it builds on a result that was retracted while the job ran")
        result = models.Result(activity_id=self.job.activity_id, task_id=self.task.id, builds_on_id=builds_on)
        self.session.add(result)
        self.session.flush()
        return result.id
