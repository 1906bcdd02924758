"""Signs, factors and measurements. Rows are appended; the newest that is not retracted is current.

What follows from the gauge field alone belongs to its contents. What depends on the simulation or on
random sources belongs to the configuration.
"""

from typing import Any

from sqlalchemy import ForeignKey, ForeignKeyConstraint, Index, text
from sqlalchemy.orm import Mapped, mapped_column

from cstardb.storage.models.base import Base, Traits, check, finite, one_of

_UNKNOWN = text("sign IS NULL")


class ResultRow(Base):
    """It takes its id from the table `result`, so it can be retracted, and an analysis can name it."""

    __abstract__ = True

    id: Mapped[int] = mapped_column(ForeignKey("result.id"), primary_key=True, sort_order=-3)


class OfOperator(ResultRow):
    __abstract__ = True

    field_id: Mapped[int] = mapped_column(ForeignKey("gauge_field.id"), sort_order=-2)
    operator_id: Mapped[int] = mapped_column(ForeignKey("dirac_operator.id"), sort_order=-1)


class OfConfiguration(ResultRow):
    __abstract__ = True

    configuration_id: Mapped[int] = mapped_column(ForeignKey("configuration.id"), sort_order=-2)


class Scan(OfOperator):
    __tablename__ = "scan"
    __table_args__ = (Index(None, "field_id", "operator_id"), one_of("method", "fast", "paper"))
    traits = Traits(slot=("field_id", "operator_id"), is_evidence=True)

    method: Mapped[str]
    safe_mass: Mapped[float]


class ScanPoint(Base):
    __tablename__ = "scan_point"
    __table_args__ = (check("moduli", "bound >= 0 AND lambda_min >= 0 AND residual >= 0"),)

    scan_id: Mapped[int] = mapped_column(ForeignKey("scan.id"), primary_key=True)
    mass: Mapped[float] = mapped_column(primary_key=True)
    bound: Mapped[float]
    lambda_min: Mapped[float]
    residual: Mapped[float]


class ScanMode(Base):
    __tablename__ = "scan_mode"
    __table_args__ = (ForeignKeyConstraint(["scan_id", "mass"], ["scan_point.scan_id", "scan_point.mass"]),)

    scan_id: Mapped[int] = mapped_column(primary_key=True)
    mass: Mapped[float] = mapped_column(primary_key=True)
    branch: Mapped[int] = mapped_column(primary_key=True)
    eigenvalue: Mapped[float]
    chirality: Mapped[float]


class ScanCrossing(Base):
    __tablename__ = "scan_crossing"

    scan_id: Mapped[int] = mapped_column(ForeignKey("scan.id"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    mass: Mapped[float]


class Sign(OfOperator):
    __tablename__ = "sign"
    __table_args__ = (
        Index(None, "field_id", "operator_id", "kappa", "id"),
        Index("ix_sign_undetermined", "field_id", sqlite_where=_UNKNOWN, postgresql_where=_UNKNOWN),
        check("sign", "sign IN (-1, 1)"),
        check("crossings", "crossings >= 0 AND sign = 1 - 2 * (crossings - crossings / 2 * 2)"),
        check("reason", "sign IS NOT NULL OR reason IS NOT NULL"),
        check("lambda_min", "lambda_min >= 0 AND lambda_min < 1e300"),
    )
    traits = Traits(slot=("field_id", "operator_id", "kappa"))

    kappa: Mapped[float]
    sign: Mapped[int | None]
    lambda_min: Mapped[float | None]
    crossings: Mapped[int | None]
    reason: Mapped[str | None]
    """Why the sign is undetermined."""
    scan_id: Mapped[int | None] = mapped_column(ForeignKey("scan.id"))


class Spectrum(OfOperator):
    __tablename__ = "spectrum"
    __table_args__ = (
        Index(None, "field_id", "operator_id", "kappa", "id"),
        check("range", "qhat_min >= 0 AND qhat_max >= qhat_min AND qhat_max < 1e300"),
    )
    traits = Traits(slot=("field_id", "operator_id", "kappa"))

    kappa: Mapped[float]
    qhat_min: Mapped[float]
    qhat_max: Mapped[float]


class Factor(OfConfiguration):
    """The factor of a whole flavour, multiplicity included."""

    __tablename__ = "factor"
    __table_args__ = (
        Index(None, "configuration_id", "term_id", "id"),
        finite("ln_w", "ln_w_error"),
        check("error", "ln_w_error >= 0"),
    )
    traits = Traits(slot=("configuration_id", "term_id"))

    term_id: Mapped[int] = mapped_column(ForeignKey("weight_term.id"))
    kind: Mapped[str]
    ln_w: Mapped[float]
    ln_w_error: Mapped[float | None]
    sources: Mapped[int | None]
    steps: Mapped[int | None]
    estimates: Mapped[dict[str, Any] | None] = mapped_column(deferred=True)
    """For each independent part, the logarithms of the estimates from single sources."""


class WholeWeight(OfConfiguration):
    """A weight from elsewhere. Once an ensemble has one, its factors no longer enter."""

    __tablename__ = "whole_weight"
    __table_args__ = (
        Index(None, "ensemble_id", "configuration_id", "id"),
        check("sign", "sign IN (-1, 0, 1)"),
        finite("ln_w"),
    )
    traits = Traits(slot=("ensemble_id", "configuration_id"))

    ensemble_id: Mapped[int] = mapped_column(ForeignKey("ensemble.id"))
    sign: Mapped[int | None]
    """NULL unless the table stated it. The flavours then give it."""
    ln_w: Mapped[float]


class Measurement(OfConfiguration):
    """One number under a name of the user's choice.

    An ensemble and its targets share it, unless a program was given a parameter in which they differ.
    """

    __tablename__ = "measurement"
    __table_args__ = (Index(None, "configuration_id", "name", "id"), finite("value"))
    traits = Traits(slot=("configuration_id", "name"))

    name: Mapped[str]
    value: Mapped[float]


class Flow(OfConfiguration):
    __tablename__ = "flow"
    __table_args__ = (
        Index(None, "configuration_id", "gauge_group"),
        one_of("gauge_group", "su3", "u1"),
        check("times", "step > 0 AND every >= 1 AND t_max >= 0"),
    )
    traits = Traits(slot=("configuration_id", "gauge_group"))

    gauge_group: Mapped[str]
    step: Mapped[float]
    every: Mapped[int]
    """Steps from one point to the next."""
    t_max: Mapped[float]


class FlowPoint(Base):
    __tablename__ = "flow_point"
    __table_args__ = (finite("t", "e_clover", "e_plaquette", "charge"),)

    flow_id: Mapped[int] = mapped_column(ForeignKey("flow.id"), primary_key=True)
    t: Mapped[float] = mapped_column(primary_key=True)
    e_clover: Mapped[float]
    e_plaquette: Mapped[float]
    charge: Mapped[float | None]
    slices: Mapped[dict[str, Any] | None] = mapped_column(deferred=True)
    """The same quantities for each time slice."""


class Correlator(OfConfiguration):
    __tablename__ = "correlator"
    __table_args__ = (
        Index(None, "configuration_id", "first_flavour_id", "second_flavour_id"),
        one_of("dressing", "coulomb", "string"),
        check("sources", "sources >= 1"),
    )
    traits = Traits(slot=("configuration_id", "first_flavour_id", "second_flavour_id", "channel", "dressing"))

    first_flavour_id: Mapped[int] = mapped_column(ForeignKey("flavour.id"))
    second_flavour_id: Mapped[int] = mapped_column(ForeignKey("flavour.id"))
    channel: Mapped[str]
    dressing: Mapped[str]
    source_time: Mapped[int | None]
    """NULL for sources at random times."""
    sources: Mapped[int]
    sources_by_time: Mapped[dict[str, Any] | None]


class CorrelatorPoint(Base):
    __tablename__ = "correlator_point"
    __table_args__ = (finite("value"), check("t", "t >= 0"))

    correlator_id: Mapped[int] = mapped_column(ForeignKey("correlator.id"), primary_key=True)
    t: Mapped[int] = mapped_column(primary_key=True)
    value: Mapped[float]


class ImportedCorrelator(OfConfiguration):
    """One source of a named correlator from another program.

    It belongs to one ensemble or target, since a target has other valence masses than its parent.
    The newest current row of a name tells its symmetry, flavours, labels and length.
    """

    __tablename__ = "imported_correlator"
    __table_args__ = (
        Index(None, "ensemble_id", "name", "configuration_id", "source", "id"),
        Index(None, "configuration_id", "ensemble_id", "name", "source", "id"),
        one_of("symmetry", "even", "odd", "none"),
        check("flavours", "(first_flavour_id IS NULL) = (second_flavour_id IS NULL)"),
    )
    traits = Traits(slot=("ensemble_id", "name", "configuration_id", "source"))

    ensemble_id: Mapped[int] = mapped_column(ForeignKey("ensemble.id"))
    name: Mapped[str]
    source: Mapped[str]
    """Empty if none was given."""
    symmetry: Mapped[str]
    first_flavour_id: Mapped[int | None] = mapped_column(ForeignKey("flavour.id"))
    second_flavour_id: Mapped[int | None] = mapped_column(ForeignKey("flavour.id"))
    labels: Mapped[dict[str, Any]]
    points: Mapped[list[float]]
    """The time slices from `first_time` on, counted from the source."""
    first_time: Mapped[int] = mapped_column(server_default=text("0"))
    source_time: Mapped[int | None]
    """By how much the times of the file were shifted, if that was stated."""
    attributes: Mapped[dict[str, Any] | None]
    """Those in its file that may say which correlator it is."""
