"""Stores a table's signs and whole weights. Weights that only repeat the catalogue's own are left out."""

import math
from collections.abc import Mapping

from sqlalchemy import select

from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.definition import family_of
from cstardb.errors import CstardbError
from cstardb.imports.store import Incoming, Kind
from cstardb.imports.table.entries import LN_W, SIGN_OF, WEIGHT
from cstardb.imports.table.rounding import SAME
from cstardb.imports.table.rows import Rows
from cstardb.imports.table.weight_columns import Readings, WeightColumns
from cstardb.storage import models
from cstardb.storage.models.views import current_factor
from cstardb.weights.composition import has_whole_weights
from cstardb.weights.history import Echo, Known, derived_weights, find_echo, imported_weights
from cstardb.weights.signs import current_signs, fields_of

_SIGNS = Kind("signs", models.Sign, "field_id operator_id kappa", "sign", "compared")
_WEIGHTS = Kind(
    "weights", models.WholeWeight, "ensemble_id configuration_id", "sign ln_w", "compared",
    lambda a, b: a[0] == b[0] and math.isclose(a[1], b[1], rel_tol=SAME, abs_tol=SAME),
)  # fmt: skip


def store_signs_and_weights(rows: Rows) -> None:
    flavours = {name: _flavour(rows, name) for name in rows.table.columns if name.startswith(SIGN_OF)}
    columns = WeightColumns(rows)
    if relative := _relative_that_exported(rows, columns):
        quarks = {(f.name, f.operator_id, f.kappa) for f in relative.flavours}
        _store_signs(rows, {x: f for x, f in flavours.items() if (f.name, f.operator_id, f.kappa) in quarks})
        rows.warn(
            f"the weights and signs are those of {relative.name}, so they are not stored for {rows.ensemble.name}"
        )
        return
    # The signs go first, since the weights may say no more than they do.
    _store_signs(rows, flavours)
    if columns.unsigned:
        rows.warn(
            f"{len(columns.unsigned)} rows have `ln_w` but no `sign` or `weight`, so they give no weight"
        )
    if columns.filled:
        _store_weights(rows, columns)


def _flavour(rows: Rows, column: str) -> models.Flavour:
    ensemble = rows.ensemble
    fitting = [f for f in ensemble.flavours if SIGN_OF + f.name.lower() == column]
    if len(fitting) != 1:
        names = ", ".join(f.name for f in ensemble.flavours) or "none"
        raise CstardbError(
            f"{rows.table.place}: the column {column} fits no single flavour of {ensemble.name}; it has {names}"
        )
    return fitting[0]


def _relative_that_exported(rows: Rows, columns: WeightColumns) -> models.Ensemble | None:
    """An ensemble and its targets share their observables, so the export of one may well come back to another."""
    session, own = rows.store.session, rows.ensemble
    family = family_of(session, own)
    if not (rows.is_export and columns.filled and len(family) > 1):
        return None
    for ensemble in sorted(family, key=lambda ensemble: ensemble is not own):
        derived = derived_weights(session, ensemble)
        if all(find_echo(readings, derived) for readings in columns.filled):
            return None if ensemble is own else ensemble
    return None


def _store_signs(rows: Rows, flavours: Mapping[str, models.Flavour]) -> None:
    incoming = [
        Incoming((stored.field_id, flavour.operator_id, flavour.kappa), int(value), (int(value),), *names)
        for column, flavour in flavours.items()
        for stored, value, *names in rows.column(column)
    ]
    if incoming:
        sign, store = models.Sign, rows.store
        own = sign.sign.is_not(None), sign.field_id.in_(fields_of(rows.ensemble))
        store.add(_SIGNS, incoming, store.earlier(_SIGNS, sign.sign, *own))


def _store_weights(rows: Rows, columns: WeightColumns) -> None:
    session, ensemble = rows.store.session, rows.ensemble
    is_first = not has_whole_weights(session, ensemble)
    derived = derived_weights(session, ensemble) if is_first else {}
    imported = imported_weights(session, ensemble)
    if all(find_echo(readings, derived) for readings in columns.filled):
        count = len(columns.plain | columns.logarithmic)
        rows.store.count(_WEIGHTS.noun, 0, count)
        current = derived_weights(session, ensemble, current=True)
        if not all(find_echo(readings, current) for readings in columns.filled):
            rows.warn(
                f"the weights are those that {ensemble.name} had before some signs or factors were retracted or "
                "replaced, so they are not stored"
            )
        return
    # If one of the two columns was edited, the other is merely left over.
    edited = [x for x in columns.filled if not (find_echo(x, derived) or _find_stored(x, imported))]
    readings = _with_signs(rows, edited[0] if len(edited) == 1 else columns.combined())
    values = {key: (x.sign, x.ln_w) for key, x in readings.items()}
    if rows.may_be_copy(WEIGHT if columns.plain else LN_W) and (echo := _find_stored(readings, imported)):
        values = {key: (x.sign, x.shifted(echo.offset).ln_w) for key, x in readings.items()}
        values.update(echo.values)
    incoming = [
        Incoming((ensemble.id, key), value, value, columns.cells[key].place, columns.cells[key].what)
        for key, value in values.items()
    ]
    weight = models.WholeWeight
    own = weight.ensemble_id == ensemble.id
    points = {x[0]: x[1:] for x in session.execute(select(weight.id, weight.sign, weight.ln_w).where(own))}
    stored = rows.store.add(_WEIGHTS, incoming, rows.store.earlier(_WEIGHTS, weight.id, own, points=points))
    if is_first and stored and _has_signs_or_factors(rows):
        rows.store.journal.warn(
            f"`{WEIGHT if columns.plain else LN_W}` is the whole weight, so the signs and factors of {ensemble.name} "
            "no longer enter; `cstardb retract weight` brings them back"
        )


def _find_stored(readings: Readings, imported: Known) -> Echo | None:
    """Rows may have been added since."""
    return find_echo({key: reading for key, reading in readings.items() if key in imported}, imported)


def _odd_signs(rows: Rows) -> dict[str, dict[int, int]]:
    """Those that are determined, by flavour and gauge field."""
    session, ensemble = rows.store.session, rows.ensemble
    return {
        f.name: {key: x.sign for key, x in current_signs(session, ensemble, f).items() if x.sign}
        for f in ensemble.flavours
        if f.multiplicity % 2
    }


def _with_signs(rows: Rows, readings: Readings) -> Readings:
    """A table with `ln_w` alone takes the flavours' signs, since a whole weight would otherwise drop them."""
    if all(reading.sign is not None for reading in readings.values()):
        return readings
    name, known = rows.ensemble.name, _odd_signs(rows)
    if not any(known.values()):
        if known:
            rows.warn(
                f"there is no column `sign` and {name} has no signs, so all weights are taken as positive"
            )
        return {key: reading._replace(sign=1) for key, reading in readings.items()}
    signs = {}
    for stored, _, place, what in rows.column(LN_W):
        if missing := [flavour for flavour, own in known.items() if stored.field_id not in own]:
            raise CstardbError(
                f"{place}: {what} has no sign, and that of {missing[0]} is unknown there; add a column `sign`"
            )
        signs[stored.id] = math.prod(own[stored.field_id] for own in known.values())
    rows.warn(f"there is no column `sign`, so each weight is stored with the sign that {name} has there now")
    return {key: reading._replace(sign=signs[key]) for key, reading in readings.items()}


def _has_signs_or_factors(rows: Rows) -> bool:
    view = current_factor.c
    factors = select(view.id).where(view.configuration_id.in_(configurations_of(rows.ensemble))).limit(1)
    return bool(rows.store.session.scalar(factors)) or any(_odd_signs(rows).values())
