"""Whether the last number of a file was cut short, judged by the numbers above it in its column.

Many complete files lack the last line end too, and typed numbers differ in length. So a shorter number alone
proves nothing.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

_START_OF_NUMBER = re.compile(r"[+-]?([0-9]*)[.,]?([0-9]*)(?:([eEdD])([+-]?)([0-9]*))?")
_LEAST_ABOVE = 3
# One number in a thousand has lost so many zeros at its end.
_TELLING_DIGITS = 3
_TELLING_RATIO = 100


class _Shape(NamedTuple):
    whole: str
    decimals: str
    mark: str
    sign: str
    exponent: str

    @classmethod
    def of(cls, cell: str) -> "_Shape | None":
        match = cell and _START_OF_NUMBER.fullmatch(cell)
        return cls(*match.groups("")) if match else None

    @property
    def is_number(self) -> bool:
        return bool(self.whole or self.decimals) and bool(self.mark) == bool(self.exponent)

    @property
    def modulus(self) -> float:
        return float(f"{self.whole}.{self.decimals}e{self.sign}{self.exponent or 0}")


def seems_cut(cell: str, above: Sequence[str]) -> bool:
    others = [shape for shape in map(_Shape.of, above) if shape and shape.is_number]
    if not (last := _Shape.of(cell)) or len(others) < _LEAST_ABOVE:
        return False
    if not last.is_number:
        return True
    exponents = [x.exponent for x in others if x.exponent]
    if last.exponent:
        return bool(exponents) and len(last.exponent) < min(map(len, exponents))
    lengths = {len(x.decimals) for x in others}
    # Only a fixed format keeps the zeros at the end.
    is_fixed = len(lengths) == 1 and any(x.decimals[1:].endswith("0") for x in others)
    if len(exponents) == len(others) and len(lengths) == 1 and min(lengths) > 1:
        return True
    if exponents and last.modulus and len(last.whole) == 1:
        moduli = [x.modulus for x in others]
        if not min(moduli) / _TELLING_RATIO < last.modulus < max(moduli) * _TELLING_RATIO:
            return True
    digits = min(len(x.whole + x.decimals) for x in others) - len(last.whole + last.decimals)
    lost = min(lengths) - len(last.decimals)
    return lost > 0 if is_fixed else min(lost, digits) >= _TELLING_DIGITS
