"""Repairs the weights that earlier releases imported."""

import math
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.analysis.names import looks_like_weight, means_weight
from cstardb.edits.doubts import raise_doubt
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.table.entries import ONE_ROW_EACH, SIGN, WEIGHT
from cstardb.imports.table.grid import as_name
from cstardb.imports.table.reader import read_grid
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_TABLE, UPGRADE, record_activity
from cstardb.storage.bulk_rows import among, insert_numbered, insert_rows
from cstardb.upgrade.stored_rows import mark_stale, results_of, retract, uses_of
from cstardb.weights.composition import signed_flavours, whole_weights
from cstardb.weights.history import Reading, derived_weights, find_echo, with_signs

# In ln W. It allows for a spreadsheet that kept six digits.
_COPY_TOLERANCE = 1e-5
# It did not read ln_w as a weight.
_FIRST_RELEASE = "git.8dc98af"


def copied_weights(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """An export that was imported again became whole weights, which no longer followed the signs and factors."""
    weights = whole_weights(session, ensemble, None)
    readings = {key: _reading(w.sign, w.ln_w) for key, w in weights.items()}
    if readings and find_echo(readings, derived_weights(session, ensemble)):
        # The superseded ones go too, or they would become current.
        stored = results_of(models.WholeWeight, activities).where(
            models.WholeWeight.ensemble_id == ensemble.id
        )
        reason = "the imported weights were a copy of what the signs and factors give, and are retracted"
        yield from retract(session, ensemble, set(session.scalars(stored)), reason)


def copied_signs(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """A table with ln_w alone gave each weight the sign that the flavours had at the time, or else +1."""
    whole, result = models.WholeWeight, models.Result
    query = select(whole, result.activity_id).join(result, result.id == whole.id).order_by(whole.id)
    query = query.where(
        whole.ensemble_id == ensemble.id, whole.id.not_in(select(models.Retraction.result_id))
    )
    rows = session.execute(query).all() if signed_flavours(ensemble) else []
    mended, copies = set(session.scalars(query.with_only_columns(result.builds_on_id))), set[int]()
    reason = "the weights that came as ln_w are moduli now, and take their signs from the flavours"
    for table in activities:
        own = [row for row, maker in rows if maker == table.id and row.id not in mended]
        if not (own and table.kind == IMPORT_TABLE and _FIRST_RELEASE not in table.code_version):
            continue
        if (has_signs := _states_signs(session, table)) is None and not _seem_signed(session, ensemble, own):
            reason += (
                f". The table of import {table.id} is gone: undo this if it had a column `weight` or `sign`"
            )
        elif has_signs is not False:
            continue
        copies.update(row.id for row in own)
    if copies:
        # All rows of such a configuration are repeated, so that the same one stays current.
        affected = {row.configuration_id for row, _ in rows if row.id in copies}
        again = [row for row, _ in rows if row.configuration_id in affected]
        activity = record_activity(session, UPGRADE, {"reason": reason}, about=[ensemble.id])
        ids = insert_numbered(
            session, result, "activity_id builds_on_id", [(activity.id, x.id) for x in again]
        )
        values = (
            (key, ensemble.id, x.configuration_id, None if x.id in copies else x.sign, x.ln_w)
            for key, x in zip(ids, again, strict=True)
        )
        insert_rows(session, whole, "id ensemble_id configuration_id sign ln_w", values)
        yield reason
        copied = select(result.id).where(among(result.id, sorted(copies)))
        yield from mark_stale(
            session, uses_of(copied), "analyses with the signs that such weights had are stale"
        )


def _states_signs(session: Session, table: models.Activity) -> bool | None:
    """None if the file is not there any more as it was."""
    path, journal = Path(table.parameters["file"]), Journal()
    checksum = session.scalar(select(models.InputFile.sha256).filter_by(activity_id=table.id))
    with suppress(CstardbError, OSError):
        if (
            path.is_file()
            and (data := journal.read(path, limits.TABLE_MIB))
            and checksum in journal.checksums.values()
        ):
            header = read_grid(path, data, table.parameters["sheet"], ONE_ROW_EACH).header.cells
            return bool(
                {WEIGHT, SIGN} & set(map(as_name, header)) - set(map(as_name, table.parameters["ignore"]))
            )
    return None


def _seem_signed(session: Session, ensemble: models.Ensemble, rows: list[models.WholeWeight]) -> bool:
    """They are the logarithms of numbers with few digits, or have a sign that the flavours never had."""
    if any(x.ln_w for x in rows) and all(
        abs(x.ln_w) < 700 and math.log(float(f"{math.exp(x.ln_w):.12g}")) == x.ln_w for x in rows
    ):
        return True
    known = with_signs(session, ensemble, {x.configuration_id: [(None, x.ln_w)] for x in rows})
    return any(x.sign != 1 and (x.sign, x.ln_w) not in known[x.configuration_id] for x in rows)


def weights_among_observables(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """A column such as ln_w or rwf became an observable. That spoils the weight, unless it only repeats it."""
    result, measurement = models.Result, models.Measurement
    stored = results_of(measurement, activities).where(result.id.not_in(select(models.Retraction.result_id)))
    weighing = results_of(models.WholeWeight, activities).with_only_columns(result.activity_id)
    is_beside_weights = result.activity_id.in_(weighing.correlate(None))
    names = session.scalars(stored.with_only_columns(measurement.name).distinct())
    for name in sorted(filter(looks_like_weight, names)):
        column = stored.where(measurement.name == name)
        if means_weight(name):
            is_copy = _repeats_the_factors(session, ensemble, column)
            left_over = session.scalars(column if is_copy else column.where(is_beside_weights))
            reason = f"the column {name} only repeated a weight, and is retracted as an observable"
            yield from retract(session, ensemble, set(left_over), reason)
        if doubtful := session.scalars(column.where(~is_beside_weights)).all():
            way = "as `weight` or `ln_w`" if means_weight(name) else "again with --weight"
            yield raise_doubt(
                session,
                ensemble,
                "result",
                doubtful,
                f"{name} is stored as an observable, so it enters no weight. If it belongs there, withdraw it with "
                f"`cstardb retract measurement --observable {shlex.quote(name)}`, and import it {way}",
                spoils="weights",
            )


def _repeats_the_factors(session: Session, ensemble: models.Ensemble, column: Select[int]) -> bool:
    """An export has ln_w even where the signs are missing, and so the weight."""
    known, measurement = derived_weights(session, ensemble), models.Measurement
    values = session.execute(column.with_only_columns(measurement.configuration_id, measurement.value))
    return bool(find_echo({key: _reading(None, value) for key, value in values}, known))


def _reading(sign: int | None, ln_w: float) -> Reading:
    return Reading(sign, ln_w, ln_w - _COPY_TOLERANCE, ln_w + _COPY_TOLERANCE)
