"""Repairs the weights that earlier releases imported."""

import math
from contextlib import suppress
from pathlib import Path

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.analysis.names import looks_like_weight, means_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.table.entries import ONE_ROW_EACH, SIGN, WEIGHT
from cstardb.imports.table.grid import as_name
from cstardb.imports.table.reader import read_grid
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_TABLE
from cstardb.storage.bulk_rows import among, insert_copies
from cstardb.storage.models import Measurement, Result, WholeWeight
from cstardb.text.files import read_bytes
from cstardb.upgrade.old_rows import IS_UNRETRACTED, OldRows, has_used
from cstardb.upgrade.run_files import still_held
from cstardb.weights.composition import signed_flavours, whole_weights
from cstardb.weights.history import Reading, derived_weights, find_echo, with_signs

# In ln W. It allows for a spreadsheet that kept six digits.
_COPY_TOLERANCE = 1e-5
# It did not read ln_w as a weight.
_FIRST_RELEASE = "git.8dc98af"


def copied_weights(old: OldRows) -> None:
    """An export that was imported again became whole weights, which no longer followed the signs and factors."""
    weights = whole_weights(old.session, old.ensemble, None)
    readings = {key: _reading(w.sign, w.ln_w) for key, w in weights.items()}
    if readings and find_echo(readings, derived_weights(old.session, old.ensemble)):
        # The superseded ones go too, or they would become current.
        stored = old.results(WholeWeight).where(WholeWeight.ensemble_id == old.ensemble.id)
        reason = "the imported weights were a copy of what the signs and factors give, and are retracted"
        old.retract(old.session.scalars(stored), reason)


def copied_signs(old: OldRows) -> None:
    """A table with ln_w alone gave each weight the sign that the flavours had at the time, or else +1."""
    if not signed_flavours(old.ensemble):
        return
    query = (
        select(WholeWeight, Result.activity_id, Result.builds_on_id)
        .join(Result, Result.id == WholeWeight.id)
        .order_by(WholeWeight.id)
    )
    rows = old.session.execute(query.where(WholeWeight.ensemble_id == old.ensemble.id, IS_UNRETRACTED)).all()
    mended, copied = {base for *_, base in rows}, set[int]()
    reason = "the weights that came as ln_w are moduli now, and take their signs from the flavours"
    for table in old.of_kind(IMPORT_TABLE):
        own = [row for row, maker, _ in rows if maker == table.id and row.id not in mended]
        if not own or _FIRST_RELEASE in table.code_version:
            continue
        has_signs = _states_signs(old, table)
        if has_signs or (has_signs is None and _seem_signed(old.session, old.ensemble, own)):
            continue
        if has_signs is None:
            reason += (
                f". The table of import {table.id} is gone: undo this if it had a column `weight` or `sign`"
            )
        copied.update(row.id for row in own)
    if copied:
        # All rows of such a configuration are repeated, so that the same one stays current.
        affected = {row.configuration_id for row, *_ in rows if row.id in copied}
        again = [
            {
                "id": row.id,
                "ensemble_id": row.ensemble_id,
                "configuration_id": row.configuration_id,
                "sign": None if row.id in copied else row.sign,
                "ln_w": row.ln_w,
            }
            for row, *_ in rows
            if row.configuration_id in affected
        ]
        insert_copies(old.session, WholeWeight, again, old.record(reason))
        old.remarks.append(reason)
        used = has_used(select(Result.id).where(among(Result.id, sorted(copied))))
        old.mark_stale("analyses with the signs that such weights had are stale", used)


def _states_signs(old: OldRows, table: models.Activity) -> bool | None:
    """None if the file has gone or changed. It may have grown, or have been written anew for a later import."""
    path, file = Path(table.parameters["file"]), models.InputFile
    checksums = select(file.sha256).where(file.path == str(path), old.made(file, IMPORT_TABLE))
    with suppress(CstardbError, OSError):
        if still_held(path, set(old.session.scalars(checksums))):
            data = read_bytes(path, limits.TABLE_MIB)
            header = read_grid(path, data, table.parameters["sheet"], ONE_ROW_EACH).header.cells
            columns = set(map(as_name, header)) - set(map(as_name, table.parameters["ignore"]))
            if any(map(means_weight, columns)):  # Otherwise another table has taken its name.
                return bool({WEIGHT, SIGN} & columns)
    return None


def _seem_signed(session: Session, ensemble: models.Ensemble, rows: list[WholeWeight]) -> bool:
    """They are the logarithms of numbers with few digits, or have a sign that the flavours never had."""
    if any(x.ln_w for x in rows) and all(
        abs(x.ln_w) < 700 and math.log(float(f"{math.exp(x.ln_w):.12g}")) == x.ln_w for x in rows
    ):
        return True
    known = with_signs(session, ensemble, {x.configuration_id: [(None, x.ln_w)] for x in rows})
    return any(x.sign != 1 and (x.sign, x.ln_w) not in known[x.configuration_id] for x in rows)


def weights_among_observables(old: OldRows) -> None:
    """A column such as ln_w or rwf became an observable. That spoils the weight, unless it only repeats it."""
    session, stored = old.session, old.results(Measurement).where(IS_UNRETRACTED)
    weighing = old.results(WholeWeight).with_only_columns(Result.activity_id)
    is_beside_weights = Result.activity_id.in_(weighing.correlate(None))
    names = session.scalars(stored.with_only_columns(Measurement.name).distinct())
    for name in sorted(filter(looks_like_weight, names)):
        column = stored.where(Measurement.name == name)
        if means_weight(name):
            is_copy = _repeats_the_factors(session, old.ensemble, column)
            left_over = session.scalars(column if is_copy else column.where(is_beside_weights))
            old.retract(
                left_over, f"the column {name} only repeated a weight, and is retracted as an observable"
            )
        column = column.where(~is_beside_weights)
        affected = old.configurations(
            set(session.scalars(column.with_only_columns(Measurement.configuration_id)))
        )
        way = "as `weight` or `ln_w`" if means_weight(name) else "again with --weight"
        reason = (
            f"{name} is stored as an observable, so it enters no weight. If it belongs there, withdraw it with "
            f"{old.commands('retract measurement', affected, '--observable', name)}, and import it {way}"
        )
        old.doubt("result", session.scalars(column), reason, spoils="weights")


def _repeats_the_factors(session: Session, ensemble: models.Ensemble, column: Select[int]) -> bool:
    """An export has ln_w even where the signs are missing, and so the weight."""
    known = derived_weights(session, ensemble)
    values = session.execute(column.with_only_columns(Measurement.configuration_id, Measurement.value))
    return bool(find_echo({key: _reading(None, value) for key, value in values}, known))


def _reading(sign: int | None, ln_w: float) -> Reading:
    return Reading(sign, ln_w, ln_w - _COPY_TOLERANCE, ln_w + _COPY_TOLERANCE)
