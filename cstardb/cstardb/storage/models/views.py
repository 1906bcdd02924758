"""The inner views that say which rows are current. The migrations define them, once for SQL and Python."""

from sqlalchemy import Boolean, ColumnClause, Double, Integer, TableClause, Text, column, table

from cstardb.storage.models.base import Base
from cstardb.storage.models.results import (
    Correlator,
    Factor,
    Flow,
    ImportedCorrelator,
    Measurement,
    Sign,
    Spectrum,
    WholeWeight,
)


def current(model: type[Base], *further_ids: str) -> TableClause:
    """The view current_TABLE."""
    columns = (column(c.name, c.type) for c in model.__table__.columns)
    return table(f"current_{model.__tablename__}", *columns, *_integers(*further_ids))


def _integers(*names: str) -> list[ColumnClause[int]]:
    return [column(name, Integer) for name in names]


current_sign = current(Sign)
current_spectrum = current(Spectrum)
current_factor = current(Factor)
current_flow = current(Flow)
current_correlator = current(Correlator)
current_imported_correlator = current(ImportedCorrelator)
current_measurement = current(Measurement, "ensemble_id")
current_whole_weight = current(WholeWeight)

recorded_location = table(
    "recorded_location",
    *_integers("id", "configuration_id", "activity_id"),
    *(column(name, Text) for name in ("path", "site", "finding")),
)

current_location = table(
    "current_location", *_integers("id", "configuration_id"), column("path", Text), column("site", Text)
)

current_cut = table("current_cut", *_integers("replica_id", "first_number"))

ensemble_configuration = table(
    "ensemble_configuration",
    *_integers("ensemble_id", "configuration_id", "field_id", "number", "trajectory"),
    *(column(name, Text) for name in ("replica", "path", "sha256")),
    *(column(name, Double) for name in ("plaquette_su3", "plaquette_u1")),
    column("thermalised", Boolean),
)

ensemble_result = table(
    "ensemble_result",
    *_integers("ensemble_id", "configuration_id", "result_id"),
    *(column(name, Text) for name in ("record", "flavour", "kind")),
    column("value", Double),
    column("is_current", Boolean),
)

foreign_job = table("foreign_job", *_integers("ensemble_id", "job_id", "activity_id"))
"""The program was given a κ or a rational approximation that this ensemble or target does not have."""

program_job = table(
    "program_job",
    *_integers("ensemble_id", "job_id"),
    *(column(x, Text) for x in ("program", "fingerprint", "state")),
)

program_run = table(
    "program_run",
    *_integers("ensemble_id", "job_id", "task_id", "configuration_id"),
    *(column(name, Text) for name in ("program", "fingerprint")),
)

stale_analysis = table("stale_analysis", *_integers("analysis_id"))

current_remark = table(
    "current_remark",
    *_integers("ensemble_id", "configuration_id", "activity_id"),
    *(column(name, Text) for name in ("attribute", "item", "text")),
)
