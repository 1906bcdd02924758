"""What a kind of job must offer. Each module of `cstardb.kinds` fills in one `Kind`."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected
from cstardb.errors import CstardbError
from cstardb.storage import models
from cstardb.storage.bulk_rows import NewResult, NewRows
from cstardb.storage.models import Job
from cstardb.storage.models.ensembles import find_operator

Keep = Callable[[Hashable, float], bool]
"""Is told what a piece is and how far it goes. A piece covers the same one that goes less far."""

SHARED = -1.0
"""In place of how far a piece goes: jobs that all share it may run together, but not beside one that does not."""


@dataclass(frozen=True)
class Subject:
    """What a task works on."""

    ensemble: models.Ensemble
    label: str
    configuration_id: int | None
    field_id: int | None

    def flavour_id(self, name: str) -> int | None:
        """An ensemble and its targets share the flavours that they have in common. A merge may have renamed it."""
        return next((flavour.id for flavour in self.ensemble.flavours if flavour.name == name), None)


def series_of(request: Mapping[str, Any]) -> str | None:
    """Tasks that name a replica make it, so they follow one another and are a single piece."""
    return request.get("replica")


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


class Share(NamedTuple):
    """Some of the work of a task. Its time is proportional to the product of the numbers."""

    part: str
    """As in `Task.seconds_by_part`."""
    amount: float
    sources: int | None = None
    steps: int | None = None


@dataclass(frozen=True)
class Kind:
    name: str
    """As in the catalogue and in job files. `cstardb_compute.kinds` computes under the same name."""

    work: Callable[[Mapping[str, Any]], Work]
    """Checks the options, and says how to plan the tasks. A retry hands it the stored `Work.parameters`."""

    narrow: Callable[[Any, Subject, Keep], object | None]
    """Names each piece of a task's request to `Keep`, and gives the request without the refused ones.

    The request arrives as plain data. None means that no piece is left.
    """

    store: Callable[[Delivery], None]
    """Checks one result against its request and adds its rows, or raises `RejectedResult`."""

    outputs: Callable[[Any], Iterable[str]] | None = None
    """The files that a task with this request writes, apart from its result. They may be outside its folder."""

    review: Callable[[Session, Job], list[str]] | None = None
    """Warns of what a job's results show. It is asked after the first one, so that the user can still stop the job,
    and again at the end.
    """

    shares: Callable[[Any], Iterable[Share]] | None = None
    """The work that a request asks for. Without this, only tasks with the same request tell what it costs."""

    def narrowed(self, request: Any, subject: Subject, keep: Keep) -> Any:
        """`narrow`, with plain data as its outcome."""
        return msgspec.to_builtins(self.narrow(request, subject, keep))


class Kinds(dict[str, Kind]):
    """By name. The launcher is handed these, so that it depends on none of them."""

    def __init__(self, *kinds: Kind) -> None:
        super().__init__((kind.name, kind) for kind in kinds)

    def __missing__(self, name: str) -> Kind:
        raise CstardbError(f"this version of cstardb knows no job of kind {name!r}")
