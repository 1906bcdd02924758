"""Reads the values that the header of a file states, and compares them with what is there."""

import re
from decimal import Decimal

from cstardb_compute.errors import FileFault
from cstardb_compute.formats.export_stream import other_size

# A stream of C++ drops trailing zeros, so 0.5 does not mean 0.5 ± 0.1.
_COARSEST_DIGIT = 1e-4


def whole_number(what: str, text: str | None, base: int = 10) -> int:
    digits = "[0-9]{1,10}" if base == 10 else "(?i)(?:0x)?[0-9a-f]{1,16}"
    return int(_spelled(what, text, digits), base)


def count_or_none(text: str | None) -> int | None:
    """For what a file may leave out or fill with anything."""
    return int(text) if text and re.fullmatch("[0-9]{1,9}", text) else None


def real_number(what: str, text: str) -> str:
    return _spelled(what, text, r"[-+]?(?:[0-9]{1,9}\.?|[0-9]{0,9}\.[0-9]{1,99})(?:[eE][-+]?[0-9]{1,3})?")


def agrees(stated: str, found: float, tolerance: float) -> bool:
    """The last stated digit may be off as well."""
    last_digit = 10.0 ** min(int(Decimal(stated).as_tuple().exponent), 0)
    return abs(float(stated) - found) <= tolerance + min(last_digit, _COARSEST_DIGIT)


def require_size(size: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if size != wanted:
        raise FileFault(f"{other_size(size, wanted)}, with time first")


def _spelled(what: str, text: str | None, pattern: str) -> str:
    if text is None:
        raise FileFault(f"the file is damaged: {what} is missing")
    if not re.fullmatch(pattern, text):
        raise FileFault(f"the file is damaged: {what} is {text[:40]!r}, which is no such number")
    return text
