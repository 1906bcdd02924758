"""What a kind of job hands to the launcher, and what it gets back at ingest."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_operator
from cstardb.ensembles.selection import Selected
from cstardb.jobs.new_rows import NewResult, NewRows
from cstardb.storage import models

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
    warnings: Callable[[Session, models.Ensemble], Iterable[str]] = lambda session, ensemble: ()
    """What the user should hear before paying for the job."""
    columns: Mapping[str, Any] = field(default_factory=dict)
    """Further ones of the job's row."""
    on_launch: Callable[[str], None] = lambda uuid: None
    """Is told the job's uuid before it starts."""


class RejectedResult(Exception):
    """A result file is whole, but its content cannot be right."""


def require_as_planned(holds: bool) -> None:
    """A result may arrive long after its job was planned."""
    if not holds:
        raise RejectedResult(
            "the ensemble has been amended or a flavour renamed since; `cstardb job retry` asks anew"
        )


class Intake:
    """What the result files of one job share while they are stored together."""

    def __init__(self, session: Session, job: models.Job, tasks: Sequence[models.Task], folder: Path) -> None:
        self.folder = folder
        self.session, self.job, self.tasks, self.rows = session, job, tasks, NewRows()
        self.ensemble = session.get_one(models.Ensemble, job.ensemble_id)
        self.operator_id = cache(lambda dirac: find_operator(session, dirac).id)
        self._known: dict[Callable[[Intake], Any], Any] = {}

    def once(self, look_up: Callable[["Intake"], T]) -> T:
        if look_up not in self._known:
            self._known[look_up] = look_up(self)
        return cast(T, self._known[look_up])

    def write(self) -> None:
        bases = {result.builds_on for result in self.rows.results if isinstance(result.builds_on, int)}
        retracted = models.Retraction.result_id
        if bases and self.session.scalar(select(retracted).where(retracted.in_(bases)).limit(1)):
            raise RejectedResult("it builds on a result that was retracted while the job ran")
        self.rows.write(self.session, self.job.activity_id)


@dataclass(frozen=True)
class Delivery:
    """One result file. Rows that are added here reach the session only after those of the other files."""

    intake: Intake
    task: models.Task
    field_id: int | None
    raw_output: Any

    @property
    def session(self) -> Session:
        return self.intake.session

    @property
    def job(self) -> models.Job:
        return self.intake.job

    @property
    def ensemble(self) -> models.Ensemble:
        return self.intake.ensemble

    def request(self, kind: type[T]) -> T:
        return msgspec.convert(self.task.request, kind)

    def output(self, kind: type[T]) -> T:
        try:
            return msgspec.convert(self.raw_output, kind)
        except msgspec.ValidationError as error:
            # A number that is not finite arrives as null.
            raise RejectedResult(f"a value is missing or not finite: {error}") from None

    def add_result(
        self, model: type[models.Base], builds_on: NewResult | int | None = None, **columns: Any
    ) -> NewResult:
        """A sign, a factor or the like. What it gives serves as its id in further rows."""
        self.intake.rows.results.append(result := NewResult(self.task.id, builds_on))
        self.add_rows(model, " ".join(["id", *columns]), [(result, *columns.values())])
        return result

    def add_rows(self, model: type[models.Base], names: str, rows: Iterable[Sequence[Any]]) -> None:
        self.intake.rows.add(model, names, rows)
