"""Marks what the tables and programs of earlier releases replaced or created without being asked."""

import math
from collections.abc import Iterator

from sqlalchemy import Select, func, select
from sqlalchemy.orm import Session

from cstardb.analysis.names import BUILT_IN
from cstardb.edits.doubts import raise_doubt
from cstardb.ensembles.selection import all_configurations, describe
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_TABLE
from cstardb.storage.bulk_rows import among
from cstardb.upgrade.stored_rows import results_of, retract

# It allows for a spreadsheet that kept six digits.
_COPY_TOLERANCE = 1e-5


def replaced_built_ins(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """A column or a program's value named t0 took the place of the measured one."""
    measurement = models.Measurement
    stored = results_of(measurement, activities).where(
        measurement.name.in_(BUILT_IN), measurement.id.not_in(select(models.Retraction.result_id))
    )
    for name in sorted(session.scalars(stored.with_only_columns(measurement.name).distinct())):
        column = stored.where(measurement.name == name)
        ids, pairs = set(session.scalars(column)), _beside_plaquettes(session, name, column)
        if pairs and all(own is None for _, own in pairs):
            continue
        if pairs and all(own and math.isclose(x, own, rel_tol=_COPY_TOLERANCE) for x, own in pairs):
            reason = f"the column {name} only repeated that of the configurations, and is retracted"
            yield from retract(session, ensemble, ids, reason)
            continue
        reason = (
            f"stored values named {name} take the place of the built-in {name}, in all results that rest on it. "
            f"If that is not meant, withdraw them with `cstardb retract measurement --observable {name}`"
        )
        yield raise_doubt(session, ensemble, "result", sorted(ids), reason)


def _beside_plaquettes(session: Session, name: str, column: Select[int]) -> list[tuple[float, float | None]]:
    """An export has them as columns."""
    if not name.startswith("plaquette_"):
        return []
    query = column.join(models.Configuration, models.Configuration.id == models.Measurement.configuration_id)
    query = query.join(models.GaugeField, models.GaugeField.id == models.Configuration.field_id)
    rows = session.execute(
        query.with_only_columns(models.Measurement.value, getattr(models.GaugeField, name))
    )
    return [(value, own) for value, own in rows]


def mistyped_numbers(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """A table created any configuration that it named, also in a replica that had files."""
    own, field = models.Configuration, models.GaugeField
    present = select(own.id).join(field).join(models.Replica)
    present = present.where(models.Replica.simulation_id == ensemble.simulation_id, ~own.removed)
    with_files = present.where(field.sha256.is_not(None)).group_by(own.replica_id)
    first_file = dict(
        session.execute(with_files.with_only_columns(own.replica_id, func.min(own.activity_id))).all()
    )
    tables = [activity.id for activity in activities if activity.kind == IMPORT_TABLE]
    created = present.where(among(own.activity_id, tables), field.sha256.is_(None), own.trajectory.is_(None))
    rows = session.execute(created.add_columns(own.replica_id, own.activity_id))
    if ids := {key for key, replica_id, table in rows if first_file.get(replica_id, table) < table}:
        doubtful = describe(c for c in all_configurations(session, ensemble) if c.configuration_id in ids)
        reason = (
            f"a table has created configurations {doubtful[:200]} beside those that have files. "
            "If the numbers were mistyped, take them out with `cstardb config remove`"
        )
        yield raise_doubt(session, ensemble, "configuration", sorted(ids), reason)
