"""What a kind of job offers to the launcher, and what it gets back at ingest.

Each module of `cstardb.kinds` has one subclass of `Kind`, as its `KIND`. It is loaded by its name when a job needs
it, so that the launcher depends on none of them. `cstardb_compute.kinds` computes under the same name.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import msgspec
from sqlalchemy import ColumnElement, select, text
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected
from cstardb.errors import CstardbError
from cstardb.jobs.needs import IMPORTED_WEIGHTS, Needs, failures, in_dialect
from cstardb.options.jobs import KINDS, Retry
from cstardb.physics import listed
from cstardb.storage import models
from cstardb.storage.bulk_rows import NewResult, NewRows
from cstardb.storage.models.ensembles import find_operator
from cstardb_compute.schema.environment import Resources
from cstardb_compute.schema.footprint import SolverChoice, Split
from cstardb_compute.schema.job import Job

T = TypeVar("T")
Request = TypeVar("Request", bound=msgspec.Struct)

Keep = Callable[[Hashable, float], bool]
"""Is told what a piece of a request is, and how far it goes. A piece covers the same one that goes less far.

By their pieces, such as the sign of one quark on one field, jobs of any ensemble and kind tell that they overlap.
"""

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


@dataclass(frozen=True)
class PlannedTask:
    label: str
    configuration: Selected | None
    request: msgspec.Struct

    @classmethod
    def on(cls, configuration: Selected, request: msgspec.Struct) -> Self:
        return cls(configuration.label, configuration, request)


class Share(NamedTuple):
    """Some of the work of a task. Its time is proportional to the product of the numbers."""

    part: str
    """As in `Task.seconds_by_part`."""
    amount: float
    sources: int | None = None
    steps: int | None = None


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


class Kind(ABC, Generic[Request]):
    """An instance is the work that one job is asked for. What holds for every job of the kind is on the class."""

    name: ClassVar[str]
    request_type: type[Request]
    """What one task is asked, from `cstardb_compute.schema`."""
    needs: ClassVar[Needs]
    """A kind whose work cannot be stated in this way overrides `status_rows` and `missing`."""
    more_ranks: ClassVar[str] = "--split"
    """How a user gives each task more ranks."""

    parameters: Mapping[str, Any]
    """They are stored with the job, and must be enough to plan it again."""
    seed: int = 0
    solver: SolverChoice = "auto"
    inputs: Mapping[str, str] = {}
    """The checksum of each file that is read, apart from the tasks' configurations."""
    columns: Mapping[str, Any] = {}
    """Further ones of the job's row."""
    resources: Resources | None = None
    """None if cstardb's own MPI ranks do the tasks."""

    # Planning

    @classmethod
    @abstractmethod
    def asked(cls, session: Session, ensemble: models.Ensemble, options: Any, work_root: Path) -> Self:
        """From the options of the kind's own command. Job folders go to `work_root`."""

    @classmethod
    @abstractmethod
    def retried(cls, session: Session, job: models.Job, options: Retry) -> Self:
        """From the stored parameters, which may be those of an earlier release."""

    @abstractmethod
    def plan(self, session: Session, ensemble: models.Ensemble) -> Sequence[PlannedTask]:
        """The tasks for what is asked and not yet stored."""

    def warnings(
        self, session: Session, ensemble: models.Ensemble, planned: Sequence[PlannedTask]
    ) -> list[str]:
        """What the user should hear before paying for these tasks."""
        return []

    @staticmethod
    @abstractmethod
    def narrow(request: Request, subject: Subject, keep: Keep) -> Request | None:
        """Names each piece of a request to `keep`, and gives the request without the refused ones, if any is left."""

    @staticmethod
    def shares(request: Request) -> Iterable[Share]:
        """The work in a request. Without any, only tasks with the same request tell what it costs."""
        return ()

    def comparable_tasks(self, solver: SolverChoice) -> ColumnElement[bool]:
        """Picks those whose times tell this job's. Tasks that were held to CG say nothing of the others."""
        return models.Task.solver.in_(["cg"] if solver == "cg" else ["auto", "multigrid"])

    # Launching

    def team(self, split: Split) -> tuple[int, str]:
        """The ranks that one task takes, and the same in words."""
        return team_of(split)

    def completed(self, content: Job) -> Job:
        """With whatever else the job file must hold."""
        return content

    def supply(self, content: Job, folder: Path, is_carried: bool) -> None:
        """Writes the files that the job needs beside its job file."""
        return

    # Storing

    @classmethod
    def require_fit(cls, ensemble: models.Ensemble) -> None:
        """A result may arrive after an import has shown other physics than the job assumed."""
        if settings := ensemble.simulation.further.in_the_way(cls.name):
            raise RejectedResult(f"the job ran without {listed(settings)}, which {ensemble.name} has")

    @staticmethod
    @abstractmethod
    def store(request: Request, delivery: Delivery) -> None:
        """Checks one result against its request and adds its rows, or raises `RejectedResult`."""

    @staticmethod
    def outputs(session: Session, job: models.Job) -> Iterable[str]:
        """The files that the tasks write, apart from their results. They may be outside the job's folder."""
        return ()

    @classmethod
    def review(cls, session: Session, job: models.Job) -> list[str]:
        """Warns of what the results show: after the first, when the job can still be stopped, and at the end."""
        return []

    @classmethod
    def read(cls, stored: Any) -> Request:
        """The request of a task, as the catalogue has it."""
        return msgspec.convert(stored, cls.request_type)

    # What is missing

    @classmethod
    def status_rows(cls) -> str:
        """The query for its part of `v_status`."""
        return cls.needs.status_rows(cls.name)

    def missing(self, session: Session, ensemble: models.Ensemble) -> dict[int, int | None]:
        """The configurations that lack this work, each with the newest job that has failed on it."""
        failed = failures(session, ensemble, self.needs.jobs)
        return {key: failed.get(key) for key in self.needs.lacking(session, ensemble)}


def team_of(split: Split) -> tuple[int, str]:
    size = math.prod(split)
    return size, f"the split {','.join(map(str, split))} takes {size} ranks for each lattice"


def kind_named(name: str) -> type[Kind[Any]]:
    if name not in KINDS:
        raise CstardbError(f"this version of cstardb knows no job of kind {name!r}")
    return cast(type[Kind[Any]], import_module(f"cstardb.kinds.{name}").KIND)


def install_status(session: Session) -> None:
    """Makes the view `v_status` that of today's kinds. It follows the migrations of a catalogue."""
    dialect = session.get_bind().dialect.name
    rows = [*(kind_named(name).status_rows() for name in KINDS), IMPORTED_WEIGHTS.status_rows("weight")]
    query = in_dialect(dialect, " UNION ALL ".join(rows))
    if dialect == "sqlite":
        session.execute(text("DROP VIEW v_status"))
        session.execute(text(f"CREATE VIEW v_status AS {query}"))
    else:  # This keeps the grants, and the users' own views of it.
        session.execute(text(f"CREATE OR REPLACE VIEW v_status AS {query}"))
