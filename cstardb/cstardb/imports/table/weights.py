"""Stores a table's signs and whole weights. Weights that only repeat the catalogue's own are left out."""

import math
from collections.abc import Mapping
from statistics import mode

from sqlalchemy import select

from cstardb.ensembles.definition import family_of
from cstardb.ensembles.selection import all_configurations, configurations_of
from cstardb.ensembles.standing.supplies import RELIED_ON
from cstardb.errors import CstardbError
from cstardb.imports.store import Incoming, Kind
from cstardb.imports.table.cells import SAME
from cstardb.imports.table.entries import LN_W, SIGN, SIGN_OF, WEIGHT
from cstardb.imports.table.rows import Rows, Value
from cstardb.storage import models
from cstardb.storage.models.views import current_factor
from cstardb.weights import history
from cstardb.weights.composition import Weigher, has_whole_weights, signed_flavours
from cstardb.weights.history import (
    LARGEST_LOGARITHM,
    Echo,
    Known,
    Reading,
    derived_weights,
    find_echo,
    imported_weights,
    with_signs,
)

Readings = dict[int, Reading]
"""By configuration."""


class WeightColumns:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        weights, logarithms, signs = (self._distinct(name) for name in (WEIGHT, LN_W, SIGN))
        self.cells = signs | logarithms | weights
        """The one that names each weight in a refusal."""
        is_modulus = rows.table.is_modulus
        sign_of = {key: _sign(x.number) for key, x in weights.items() if not (is_modulus and x.number)}
        sign_of |= {key: _sign(x.number) for key, x in signs.items() if not sign_of.get(key)}
        # An export leaves the sign empty where it is unknown, and that must not pass for +1.
        needs_sign = not (is_modulus or {WEIGHT, SIGN}.isdisjoint(rows.table.columns))
        self.unsigned = [value for key, value in logarithms.items() if needs_sign and key not in sign_of]

        error = rows.rounding(WEIGHT).error
        plain = {key: _of_weight(x.number, error(x.number)) for key, x in weights.items()}
        plain |= {key: x._replace(sign=sign_of.get(key)) for key, x in plain.items() if is_modulus and x.sign}
        error = rows.rounding(LN_W).error
        self.logarithmic: Readings = {
            key: Reading(sign_of.get(key), x.number, x.number - error(x.number), x.number + error(x.number))
            if sign_of.get(key) != 0
            else _ZERO
            for key, x in logarithms.items()
        }
        if LN_W in rows.table.columns:
            self.logarithmic |= {key: _ZERO for key, sign in sign_of.items() if sign == 0 and key in signs}
        offset = _offset_of_export(plain, self.logarithmic)
        self.plain: Readings = {key: reading.shifted(offset) for key, reading in plain.items()}

    @property
    def filled(self) -> list[Readings]:
        return [readings for readings in (self.plain, self.logarithmic) if readings]

    def combined(self) -> Readings:
        """Where a row has both columns, the one that is less rounded counts. They may differ by a common factor."""
        plain, logarithmic = self.plain, self.logarithmic
        both = [key for key in plain if key in logarithmic and logarithmic[key].sign != 0]
        least = max((logarithmic[key].low - plain[key].high for key in both), default=0.0)
        for key in both:
            if logarithmic[key].high - plain[key].low < least:
                cell = self.cells[key]
                raise CstardbError(
                    f"{cell.place}: {cell.what} does not fit `ln_w` as other rows do; "
                    "--ignore leaves one of the two columns out"
                )
        most = min((logarithmic[key].high - plain[key].low for key in both), default=0.0)
        offset = 0.0 if least <= 0 <= most or most == math.inf else (least + most) / 2
        found = logarithmic | {key: reading.shifted(offset) for key, reading in plain.items()}
        return found | {
            key: logarithmic[key] for key in both if 2 * _width(logarithmic[key]) < _width(plain[key])
        }

    def _distinct(self, name: str) -> dict[int, Value]:
        found: dict[int, Value] = {}
        for value in self._rows.column(name):
            first = found.setdefault(value.configuration.id, value)
            if not math.isclose(first.number, value.number, rel_tol=SAME):
                raise CstardbError(f"{value.place}: {value.what} differs from {first.what} in {first.place}")
        return found


_ZERO = Reading(0, 0.0, -math.inf, -math.inf)


def _of_weight(weight: float, error: float) -> Reading:
    modulus = abs(weight)
    low = math.log(modulus - error) if modulus > error else -math.inf
    return Reading(_sign(weight), math.log(modulus) if weight else 0.0, low, math.log(modulus + error))


def _offset_of_export(plain: Readings, logarithmic: Readings) -> int:
    """What an export took from each ln W so that `weight` would be finite. Some rows may have been edited since."""
    both = (key for key, reading in plain.items() if reading.sign != 0 and key in logarithmic)
    offset = mode([round(logarithmic[key].ln_w - plain[key].ln_w) for key in both] or [0])
    return offset if abs(offset) >= LARGEST_LOGARITHM else 0


def _sign(number: float) -> int:
    return (number > 0) - (number < 0)


def _width(reading: Reading) -> float:
    return reading.high - reading.low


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
    if columns.unsigned and not signed_flavours(rows.ensemble):
        cell = columns.unsigned[0]
        raise CstardbError(
            f"{cell.place}: {cell.what} has no sign, and {rows.ensemble.name} has no flavour that could give it "
            "one; fill it in, or delete the row"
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
        imported = with_signs(session, ensemble, imported_weights(session, ensemble))
        if any(_repeats(columns, known) for known in (imported, derived_weights(session, ensemble))):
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
        fields = configurations_of(rows.ensemble, with_removed=True).with_only_columns(
            models.Configuration.field_id
        )
        own = sign.sign.is_not(None), sign.field_id.in_(fields)
        store.add(_SIGNS, incoming, store.earlier(_SIGNS, sign.sign, *own))


def _store_weights(rows: Rows, columns: WeightColumns) -> None:
    session, ensemble = rows.store.session, rows.ensemble
    is_first = not has_whole_weights(session, ensemble)
    derived = derived_weights(session, ensemble) if is_first else {}
    if _repeats(columns, derived):
        is_outdated = not _are_current(rows, columns)
        if not (is_outdated and rows.again and not rows.is_export):
            rows.store.count(_WEIGHTS.noun, 0, len(columns.plain | columns.logarithmic))
            if is_outdated:
                advice = "" if rows.is_export else "; --again stores them"
                rows.warn(
                    f"the weights are those that {ensemble.name} had before some signs or factors were retracted "
                    f"or replaced, so they are not stored{advice}"
                )
            return
    imported = imported_weights(session, ensemble)
    signed = with_signs(session, ensemble, imported)
    # If one of the two columns was edited, the other is merely left over.
    edited = [x for x in columns.filled if not (find_echo(x, derived) or _find_stored(x, signed))]
    readings = edited[0] if len(edited) == 1 else columns.combined()
    values = {key: (x.sign, x.ln_w) for key, x in readings.items()}
    if rows.may_be_copy(WEIGHT if columns.plain else LN_W) and (echo := _find_stored(readings, signed)):
        values = {key: (x.sign, x.shifted(echo.offset).ln_w) for key, x in readings.items()}
        # An export shows a modulus with the flavours' signs, and those must not become stated ones.
        for key, (sign, ln_w) in echo.values.items():
            is_copied = rows.is_export and (sign, ln_w) not in imported[key]
            values[key] = None if is_copied else sign, ln_w
    weight = models.WholeWeight
    own = weight.ensemble_id == ensemble.id
    points = {x[0]: x[1:] for x in session.execute(select(weight.id, weight.sign, weight.ln_w).where(own))}
    earlier, incoming = rows.store.earlier(_WEIGHTS, weight.id, own, points=points), []
    for key, value in values.items():
        slot, cell = (ensemble.id, key), columns.cells[key]
        # A weight and its own modulus do not disagree. In either order, the one with the sign is current.
        alike = [
            x
            for x in earlier.get(slot, ())
            if not (x.is_retracted or rows.again) and _adds_a_sign(x.value, value)
        ]
        if alike and value[0] is None:
            rows.store.count(_WEIGHTS.noun, 0, 1)
            rows.store.supply.results[RELIED_ON].add(alike[-1].id)
            continue
        if alike:
            earlier[slot] = [x for x in earlier[slot] if x not in alike]
        incoming.append(Incoming(slot, value, value, cell.place, cell.what))
    if rows.store.add(_WEIGHTS, incoming, earlier) and is_first and _has_factors(rows):
        rows.store.journal.warn(
            f"the imported weight is the whole one, so the factors of {ensemble.name} no longer enter; "
            "`cstardb retract weight` brings them back"
        )


def _repeats(columns: WeightColumns, known: Known) -> bool:
    return all(find_echo(readings, known) for readings in columns.filled)


def _are_current(rows: Rows, columns: WeightColumns) -> bool:
    """Removed configurations have no current weight, and do not count."""
    session = rows.store.session
    weigher, current = Weigher(session, rows.ensemble, "weighted"), dict[int, list[history.Value]]()
    for configuration in all_configurations(session, rows.ensemble):
        weight = weigher.as_far_as_known(configuration)
        value = None if weight.missing_signs else weight.sign, weight.ln_w
        current[configuration.configuration_id] = [] if weight.missing_factors else [value]
    return all(_find_stored(readings, current) for readings in columns.filled)


def _find_stored(readings: Readings, imported: Known) -> Echo | None:
    """Rows may have been added since."""
    return find_echo({key: reading for key, reading in readings.items() if key in imported}, imported)


def _adds_a_sign(one: history.Value, other: history.Value) -> bool:
    """Whether they differ only in that one of them states the sign."""
    return {one[0], other[0]} in ({None, 1}, {None, -1}) and _WEIGHTS.same((None, one[1]), (None, other[1]))


def _has_factors(rows: Rows) -> bool:
    view = current_factor.c
    factors = select(view.id).where(view.configuration_id.in_(configurations_of(rows.ensemble))).limit(1)
    return bool(rows.store.session.scalar(factors))
