"""Markov chains and the fields that they saved."""

from typing import Any

from sqlalchemy import JSON, BigInteger, ForeignKey, Index, UniqueConstraint, text
from sqlalchemy.orm import Mapped, mapped_column, relationship

from cstardb.storage.models.base import (
    Base,
    Editable,
    Removable,
    Traits,
    check,
    finite,
    one_of,
    unique_unless_removed,
)

_REMOVED = text("removed")
_AS_HISTORY = Editable((), "c.replica_id = OLD.replica_id", ("history",), may_vanish=True)
_FROM_THE_FILE = ("sha256", "size_bytes", "plaquette_su3", "plaquette_u1", "landmarks")


class Replica(Removable, Base):
    __tablename__ = "replica"
    __table_args__ = (
        Index(None, "simulation_id", "name"),
        unique_unless_removed("uq_replica_simulation_id", "simulation_id", "name"),
    )
    traits = Traits(
        key=("simulation_id", "name"), editable=Editable(("name", "removed"), "c.replica_id = OLD.id")
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    simulation_id: Mapped[int] = mapped_column(ForeignKey("simulation.id"))
    name: Mapped[str]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))


class ThermalisationCut(Base):
    """The newest cut of a replica holds. One without a number takes the cut away."""

    __tablename__ = "thermalisation_cut"
    __table_args__ = (check("first_number", "first_number >= 0"),)
    traits = Traits(slot=("replica_id",))

    id: Mapped[int] = mapped_column(primary_key=True)
    replica_id: Mapped[int] = mapped_column(ForeignKey("replica.id"), index=True)
    first_number: Mapped[int | None]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))


class Trajectory(Base):
    __tablename__ = "trajectory"
    __table_args__ = (check("number", "number >= 1"),)
    traits = Traits(filled_in_later=("plaquette_su3", "plaquette_u1", "checkpoint"), editable=_AS_HISTORY)

    replica_id: Mapped[int] = mapped_column(ForeignKey("replica.id"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    delta_h: Mapped[float]
    accepted: Mapped[bool]
    plaquette_su3: Mapped[float | None]
    plaquette_u1: Mapped[float | None]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))
    checkpoint: Mapped[dict[str, Any] | None]
    """Where `run generate` saved the field: the replica's settings, and all that it takes to go on."""


class TrajectoryFlow(Base):
    """The flow that a simulation measured as it went, also on fields that it did not save. It enters no analysis."""

    __tablename__ = "trajectory_flow"
    __table_args__ = (one_of("gauge_group", "su3", "u1"), finite("t", "e_clover", "e_plaquette", "charge"))
    traits = Traits(filled_in_later=("charge",), editable=_AS_HISTORY)

    replica_id: Mapped[int] = mapped_column(ForeignKey("replica.id"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    gauge_group: Mapped[str] = mapped_column(primary_key=True)
    t: Mapped[float] = mapped_column(primary_key=True)
    e_clover: Mapped[float]
    e_plaquette: Mapped[float]
    charge: Mapped[float | None]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))


class GaugeField(Base):
    """The contents of a file, read with given boundaries. The checksum is NULL if no file was seen."""

    __tablename__ = "gauge_field"
    __table_args__ = (
        UniqueConstraint("sha256", "cstar", "time_boundary"),
        check("sha256", "length(sha256) = 64"),
        check("plaquettes", "abs(plaquette_su3) < 1.001 AND abs(plaquette_u1) < 1.001"),
    )
    traits = Traits(
        needed_by="configuration.*",
        filled_in_later=_FROM_THE_FILE,
        may_differ=("landmarks",),
        editable=Editable(
            _FROM_THE_FILE,
            "c.configuration_id IN (SELECT id FROM configuration WHERE field_id = OLD.id)",
            ("field",),
        ),
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    sha256: Mapped[str | None]
    cstar: Mapped[int]
    time_boundary: Mapped[str]
    size_bytes: Mapped[int | None] = mapped_column(BigInteger)
    plaquette_su3: Mapped[float | None]
    plaquette_u1: Mapped[float | None]
    landmarks: Mapped[list[float] | None] = mapped_column(JSON(none_as_null=True))
    """A few single plaquettes, by which the field is known in any format and precision."""


class Configuration(Removable, Base):
    __tablename__ = "configuration"
    __table_args__ = (
        Index(None, "replica_id", "number", "removed"),
        Index("ix_configuration_removed", "id", sqlite_where=_REMOVED, postgresql_where=_REMOVED),
        unique_unless_removed("uq_configuration_replica_id", "replica_id", "number"),
        check("number", "number >= 0"),
    )
    traits = Traits(
        key=("replica_id", "number"),
        filled_in_later=("trajectory", "field_id"),
        editable=Editable(("removed", "trajectory", "field_id"), "c.configuration_id = OLD.id", ("field",)),
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    replica_id: Mapped[int] = mapped_column(ForeignKey("replica.id"))
    number: Mapped[int]
    trajectory: Mapped[int | None]
    field_id: Mapped[int] = mapped_column(ForeignKey("gauge_field.id"), index=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))

    replica: Mapped[Replica] = relationship()
    field: Mapped[GaugeField] = relationship()


class ConfigurationFile(Base):
    """A registered file that is not in the format of openQCD, or a file that `export configs` wrote."""

    __tablename__ = "configuration_file"
    __table_args__ = (one_of("format", "openqcd", "ildg", "scidac", "nersc"),)

    configuration_id: Mapped[int] = mapped_column(ForeignKey("configuration.id"), primary_key=True)
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"), primary_key=True)
    path: Mapped[str]
    sha256: Mapped[str]
    source_sha256: Mapped[str | None]
    """That of the file from which an export was converted."""
    format: Mapped[str]
    bits: Mapped[int]
    stored_rows: Mapped[int]
    has_checksum: Mapped[bool]
    su3_distance: Mapped[float | None]
    """The largest of any link of a registered file, before its projection."""
    lfn: Mapped[str | None]
    ildg_records: Mapped[dict[str, Any] | None]
    """The `crc` and the `plaquette` of each field, as QCDml defines them."""


class Location(Base):
    __tablename__ = "location"
    __table_args__ = (UniqueConstraint("configuration_id", "path", "site"),)
    traits = Traits(slot=("configuration_id",))

    id: Mapped[int] = mapped_column(primary_key=True)
    configuration_id: Mapped[int] = mapped_column(ForeignKey("configuration.id"))
    path: Mapped[str]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))
    site: Mapped[str] = mapped_column(server_default="")
    """Empty if none was named."""


class LocationNote(Base):
    """Whether a copy is still recorded, and what was found. The newest of each holds; without a note it is recorded."""

    __tablename__ = "location_note"
    __table_args__ = (one_of("finding", "right", "unread", "damaged", "missing"),)
    traits = Traits(slot=("location_id",))

    id: Mapped[int] = mapped_column(primary_key=True)
    location_id: Mapped[int] = mapped_column(ForeignKey("location.id"), index=True)
    is_there: Mapped[bool]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))
    finding: Mapped[str | None]
