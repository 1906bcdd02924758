"""Marks what the tables and programs of earlier releases replaced or created without being asked."""

from collections.abc import Iterator
from contextlib import suppress

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.analysis.names import BUILT_IN
from cstardb.edits.doubts import raise_doubt
from cstardb.ensembles.selection import all_configurations, describe
from cstardb.errors import CstardbError
from cstardb.options.analysis import Settings
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_TABLE
from cstardb.storage.bulk_rows import among
from cstardb.upgrade.stored_rows import mark_stale, results_of, uses_of


def replaced_built_ins(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """A column or a program's value named t0 took the place of the measured one."""
    measurement = models.Measurement
    stored = results_of(measurement, activities).where(measurement.name.in_(BUILT_IN))
    for name in sorted(session.scalars(stored.with_only_columns(measurement.name).distinct())):
        if not _still_serves(session, ensemble, name):
            reason = f"analyses in which stored values took the place of the measured {name} are stale"
            yield from mark_stale(session, uses_of(stored.where(measurement.name == name)), reason)


def _still_serves(session: Session, ensemble: models.Ensemble, name: str) -> bool:
    from cstardb.analysis.analyser import Analyser

    with suppress(CstardbError):
        analyser = Analyser(session, ensemble, Settings(unweighted=True))
        return name in analyser.inputs.column_names and name in analyser.observables[name].replaced
    return False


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
