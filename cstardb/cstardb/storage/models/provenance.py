"""Who did what: activities, the jobs among them, and the identity of each result."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from sqlalchemy import BigInteger, ForeignKey, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column, relationship

from cstardb.storage.models.base import Base, check, one_of


class Activity(Base):
    """One job, import, analysis or edit. Every other row leads to one."""

    __tablename__ = "activity"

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

    activity: Mapped[Activity] = relationship()
    tasks: Mapped[list[Task]] = relationship(order_by="Task.number")


class Task(Base):
    """The part of a job that gives one result file, usually one configuration."""

    __tablename__ = "task"
    __table_args__ = (UniqueConstraint("job_id", "number"), one_of("state", "pending", "done", "failed"))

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


class Result(Base):
    """Gives a sign, factor or measurement its id, so that retractions and analyses can point to any."""

    __tablename__ = "result"

    id: Mapped[int] = mapped_column(primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"), index=True)
    task_id: Mapped[int | None] = mapped_column(ForeignKey("task.id"))
    builds_on_id: Mapped[int | None] = mapped_column(ForeignKey("result.id"), index=True)
    """An earlier result that this one contains, and is retracted with: a scan, or the first sources."""


class Retraction(Base):
    __tablename__ = "retraction"
    __table_args__ = (check("reason", "length(reason) > 0"),)

    result_id: Mapped[int] = mapped_column(ForeignKey("result.id"), primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))
    reason: Mapped[str]
