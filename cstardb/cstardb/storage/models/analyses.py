"""Stored analyses, with exactly the rows that they used, and the formulas that have a name."""

from typing import Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column, relationship

from cstardb.storage.models.base import Base, Traits, check, finite, one_of


class AnalysisValue(Base):
    __tablename__ = "analysis_value"
    __table_args__ = (finite("value", "error", "tau_int", "tau_int_error"), check("n", "n >= 1"))

    analysis_id: Mapped[int] = mapped_column(ForeignKey("analysis.id"), primary_key=True)
    observable: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[float]
    error: Mapped[float | None]
    """None if it is unknown, and then so is `tau_int`."""
    tau_int: Mapped[float | None]
    tau_int_error: Mapped[float | None]
    n: Mapped[int]
    effective_n: Mapped[float]
    stochastic_share: Mapped[float | None]
    fit: Mapped[dict[str, Any] | None]
    formula: Mapped[str | None]
    systematic_error: Mapped[float | None]
    """It is a part of `error`."""
    tau_exp: Mapped[float | None]


class Analysis(Base):
    __tablename__ = "analysis"
    __table_args__ = (one_of("weighting", "weighted", "assume-positive", "unweighted"),)
    traits = Traits(key=("activity_id",), may_differ=("fingerprint",))

    id: Mapped[int] = mapped_column(primary_key=True)
    ensemble_id: Mapped[int] = mapped_column(ForeignKey("ensemble.id"))
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))
    weighting: Mapped[str]
    warnings: Mapped[list[str]]
    fingerprint: Mapped[str] = mapped_column(index=True)
    """A digest of the code, the options and the rows, so that a repeat is not stored again."""

    values: Mapped[list[AnalysisValue]] = relationship(order_by=AnalysisValue.observable)


class AnalysisConfiguration(Base):
    __tablename__ = "analysis_configuration"
    traits = Traits(may_point_outside=True)

    analysis_id: Mapped[int] = mapped_column(ForeignKey("analysis.id"), primary_key=True)
    configuration_id: Mapped[int] = mapped_column(ForeignKey("configuration.id"), primary_key=True)


class AnalysisResult(Base):
    __tablename__ = "analysis_result"
    traits = Traits(may_point_outside=True)

    analysis_id: Mapped[int] = mapped_column(ForeignKey("analysis.id"), primary_key=True)
    result_id: Mapped[int] = mapped_column(ForeignKey("result.id"), primary_key=True, index=True)


class AnalysisEnsemble(Base):
    """Another ensemble that a formula of the analysis has used."""

    __tablename__ = "analysis_ensemble"
    traits = Traits(may_point_outside=True)

    analysis_id: Mapped[int] = mapped_column(ForeignKey("analysis.id"), primary_key=True)
    ensemble_id: Mapped[int] = mapped_column(ForeignKey("ensemble.id"), primary_key=True)


class Formula(Base):
    """The newest row of a name holds. One without a text removes the name."""

    __tablename__ = "formula"
    traits = Traits(slot=("name",), is_global=True)

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(index=True)
    text: Mapped[str | None]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))
