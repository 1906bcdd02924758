"""Who did what: activities, the jobs among them, and the identity of each result."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from sqlalchemy import BigInteger, ForeignKey, Index, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column, relationship

from cstardb.storage.models.base import Base, Editable, IdsInJson, Traits, check, one_of

ACTIVE_STATES = ("queued", "running")
"""Of a job that has not ended."""
RECORDS = ("ensemble", "flavour", "replica", "configuration", "location", "result", "analysis")
"""The tables whose rows a change can name."""
_RESULTS_IN_A_REQUEST = IdsInJson(
    "result", (("known", "id"), ("signs", "known", "id"), ("factors", "extends"), ("additions", "extends"))
)


class Activity(Base):
    """One job, import, analysis or edit. Every other row leads to one."""

    __tablename__ = "activity"
    traits = Traits(needed_by="*", ids_in_json={"parameters": IdsInJson("job", (("job",),))})

    id: Mapped[int] = mapped_column(primary_key=True)
    uuid: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[str]
    user_name: Mapped[str]
    host: Mapped[str]
    created_at: Mapped[datetime]
    command: Mapped[str]
    code_version: Mapped[str]
    libraries: Mapped[dict[str, Any]]
    parameters: Mapped[dict[str, Any]]
    seed: Mapped[int | None] = mapped_column(BigInteger)


class EnsembleActivity(Base):
    """Puts an activity into the log of an ensemble or a target, whatever that is called later."""

    __tablename__ = "ensemble_activity"

    ensemble_id: Mapped[int] = mapped_column(ForeignKey("ensemble.id"), primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"), primary_key=True, index=True)


class Change(Base):
    """One attribute of one row, before and after an edit. See `cstardb.storage.changes`."""

    __tablename__ = "change"
    traits = Traits(slot=("attribute", "item", "record", *(f"{record}_id" for record in RECORDS)))

    id: Mapped[int] = mapped_column(primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"), index=True)
    record: Mapped[str]
    """The table of the row, and so which of the following ids is given. With `catalogue`, none is."""
    ensemble_id: Mapped[int | None] = mapped_column(ForeignKey("ensemble.id"), index=True)
    flavour_id: Mapped[int | None] = mapped_column(ForeignKey("flavour.id"), index=True)
    replica_id: Mapped[int | None] = mapped_column(ForeignKey("replica.id"), index=True)
    configuration_id: Mapped[int | None] = mapped_column(ForeignKey("configuration.id"), index=True)
    location_id: Mapped[int | None] = mapped_column(ForeignKey("location.id"), index=True)
    result_id: Mapped[int | None] = mapped_column(ForeignKey("result.id"), index=True)
    analysis_id: Mapped[int | None] = mapped_column(ForeignKey("analysis.id"), index=True)
    attribute: Mapped[str]
    item: Mapped[str]
    """Which one, if the row can have several, as with tags. Otherwise it is empty."""
    old_value: Mapped[str | None]
    new_value: Mapped[str | None]
    """Both are JSON without any ids, so they mean the same in every catalogue."""


class InputFile(Base):
    __tablename__ = "input_file"
    __table_args__ = (check("sha256", "length(sha256) = 64"),)

    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"), primary_key=True)
    path: Mapped[str] = mapped_column(primary_key=True)
    sha256: Mapped[str]


class Job(Base):
    __tablename__ = "job"
    __table_args__ = (
        one_of("state", "queued", "running", "succeeded", "failed", "cancelled"),
        check("ranks", "ranks >= 1"),
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"), unique=True)
    ensemble_id: Mapped[int] = mapped_column(ForeignKey("ensemble.id"))
    kind: Mapped[str]
    state: Mapped[str]
    message: Mapped[str | None]
    ranks: Mapped[int]
    backend: Mapped[str]
    backend_id: Mapped[str | None]
    """The backend's name for the current attempt. NULL until that has been started."""
    folder: Mapped[str]
    finished_at: Mapped[datetime | None]
    placement: Mapped[dict[str, Any] | None]
    """Who started the current attempt, where and how, and what became of the earlier ones."""
    cancelled_by: Mapped[str | None]
    """Set before the ranks are stopped, so that whoever sees them end knows why."""
    program: Mapped[str | None]
    """The name in the recipe of `run program`."""
    reads: Mapped[str | None]
    fingerprint: Mapped[str | None]
    """Of all that decides the program's results."""

    activity: Mapped[Activity] = relationship()
    tasks: Mapped[list[Task]] = relationship(order_by="Task.number")


class Task(Base):
    """The part of a job that gives one result file, usually one configuration."""

    __tablename__ = "task"
    __table_args__ = (
        UniqueConstraint("job_id", "number"),
        Index(None, "job_id", "seconds", "ranks"),
        one_of("state", "pending", "done", "failed"),
    )
    traits = Traits(ids_in_json={"request": _RESULTS_IN_A_REQUEST})

    id: Mapped[int] = mapped_column(primary_key=True)
    job_id: Mapped[int] = mapped_column(ForeignKey("job.id"))
    number: Mapped[int]
    label: Mapped[str]
    configuration_id: Mapped[int | None] = mapped_column(ForeignKey("configuration.id"))
    request: Mapped[dict[str, Any]]
    state: Mapped[str]
    message: Mapped[str | None]
    host: Mapped[str | None]
    rank: Mapped[int | None]
    seconds: Mapped[float | None]
    code_version: Mapped[str | None]
    libraries: Mapped[dict[str, Any] | None]
    result_sha256: Mapped[str | None]
    solver: Mapped[str | None]
    """This and the following are the fields of `cstardb_compute.schema.job.Effort`."""
    ranks: Mapped[int | None]
    iterations: Mapped[int | None] = mapped_column(BigInteger)
    solver_seconds: Mapped[float | None]
    multigrid_setups: Mapped[int | None]
    seconds_by_part: Mapped[dict[str, Any] | None]
    details: Mapped[dict[str, Any] | None]
    """How a program ran, if its results were stored. See `cstardb_compute.schema.program.ProgramOutput`."""


class Result(Base):
    """Gives a sign, factor or measurement its id, so that retractions and analyses can point to any."""

    __tablename__ = "result"
    traits = Traits(needed_by="*.id", filled_in_later=("task_id", "builds_on_id"))

    id: Mapped[int] = mapped_column(primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"), index=True)
    task_id: Mapped[int | None] = mapped_column(ForeignKey("task.id"))
    builds_on_id: Mapped[int | None] = mapped_column(ForeignKey("result.id"), index=True)
    """An earlier result that this one contains, and is retracted with: a scan, or the first sources."""


class Retraction(Base):
    __tablename__ = "retraction"
    __table_args__ = (check("reason", "length(reason) > 0"),)
    traits = Traits(
        may_differ=("reason",),
        editable=Editable((), "c.result_id = OLD.result_id", ("retraction",), may_vanish=True),
    )

    result_id: Mapped[int] = mapped_column(ForeignKey("result.id"), primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))
    reason: Mapped[str]
