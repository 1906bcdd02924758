"""How far the numbers of a column may have been rounded, judged by the digits that they show."""

import math
from collections.abc import Iterable
from decimal import Decimal

# A table that went through a spreadsheet keeps 15 digits at most.
SAME = 1e-14

# A spreadsheet fits its numbers to the width of the column, so one with this many digits may be rounded there,
# although others have more.
_DIGITS_OF_A_NARROW_COLUMN = 5
_WIDEST_WHOLE_NUMBER = 1e11
# Whole numbers such as ±1 are rather meant exactly than rounded to one digit.
_DIGITS_OF_WHOLE_NUMBERS = 3


class Rounding:
    """A number such as 1.5 among longer ones has lost its zeros, not its precision."""

    def __init__(self, column: Iterable[float]) -> None:
        shapes = [_decimal(value).as_tuple() for value in column]
        self.digits = max((len(shape.digits) for shape in shapes), default=0)
        self._last_place = min((int(shape.exponent) for shape in shapes), default=0)
        self._is_whole = self._last_place >= 0
        if self._is_whole:
            self.digits = max(self.digits, _DIGITS_OF_WHOLE_NUMBERS)
            self._last_place = 1 - _DIGITS_OF_WHOLE_NUMBERS

    def error(self, value: float) -> float:
        """The column may be rounded to a number of digits or to a number of decimals."""
        number, place = _decimal(value), self._last_place
        if value:
            fits = self._is_whole and abs(value) < _WIDEST_WHOLE_NUMBER
            digits = self.digits if fits else min(self.digits, _DIGITS_OF_A_NARROW_COLUMN)
            by_digits = number.adjusted() + 1 - digits
            place = min(int(number.as_tuple().exponent), max(by_digits, place))
        return 10.0**place / 2 + SAME * abs(value) + 4 * math.ulp(0.0)

    def allows(self, value: float, exact: float) -> bool:
        return value == exact or abs(value - exact) <= self.error(value)


def _decimal(value: float) -> Decimal:
    return Decimal(repr(value)).normalize()
