"""Reads the weights that the columns `weight`, `ln_w` and `sign` give between them."""

import math
from statistics import mode

from cstardb.errors import CstardbError
from cstardb.imports.table.entries import LN_W, SIGN, WEIGHT
from cstardb.imports.table.rounding import SAME
from cstardb.imports.table.rows import Rows, Value
from cstardb.weights.history import LARGEST_LOGARITHM, Reading

Readings = dict[int, Reading]
"""By configuration."""


class WeightColumns:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        weights, logarithms, signs = (self._distinct(name) for name in (WEIGHT, LN_W, SIGN))
        self.cells = signs | logarithms | weights
        """The one that names each weight in a refusal."""
        is_modulus = rows.table.options.modulus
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
