"""`<run>.ms2.log`: the ends of the spectrum of |Q̂|, which that program writes only as text."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cstardb.errors import CstardbError
from cstardb.imports.openqcd.log import parse_header, whole_lines
from cstardb.imports.openqcd.parameters import Sections, real
from cstardb.text.value_checks import POSITIVE

_TITLE = re.compile(r"^(?=Spectral range of the [hH]ermitian)", re.MULTILINE)
_CONFIGURATION = re.compile(r"Configuration no +(\d{1,9})")
_BOTH_ENDS = re.compile(r"ra = (\S+), rb = ([^\s,]+),?( .*)?")
_ONE_END = re.compile(r"nc= *(\d{1,9}) +ifl= *(\d{1,3}) +(ra|rb)=(?: +\S+)* +(\S+)")


class Range(NamedTuple):
    number: int
    flavour: int
    low: float
    high: float
    place: str
    path: str


def read_ranges(path: Path, text: str) -> Iterator[tuple[Sections, list[Range]]]:
    """An appended measurement repeats the header, perhaps with other quarks. Each comes with its own."""
    line = 1
    for part in _TITLE.split(whole_lines(text)):
        if ranges := list(_ranges(path, part, line)):
            yield parse_header(path, part, line), ranges
        line += part.count("\n")


def _ranges(path: Path, text: str, first_line: int) -> Iterator[Range]:
    current, lower_ends = None, {}
    for line_number, line in enumerate(map(str.strip, text.split("\n")), first_line):
        place = f"{path}, line {line_number}"
        if match := _CONFIGURATION.fullmatch(line):
            current = int(match[1])
        elif current is not None and (match := _BOTH_ENDS.fullmatch(line)):
            yield _checked(current, 0, match[1], match[2], place, path)
            current = None
        elif (match := _ONE_END.fullmatch(line)) and match[3] == "ra":
            # The last column has had the most iterations.
            lower_ends[match[1], match[2]] = match[4]
        elif match and (low := lower_ends.pop((match[1], match[2]), None)):
            yield _checked(int(match[1]), int(match[2]), low, match[4], place, path)
        elif line.startswith("ra = ") or (line.startswith("nc=") and re.search(r"\br[ab]=", line)):
            raise CstardbError(
                f"{place}: this is not a whole spectral range of a configuration: {line[:80]!r}"
            )


def _checked(number: int, flavour: int, low: str, high: str, place: str, path: Path) -> Range:
    ra, rb = real(POSITIVE).check(f"{place}: ra", low), real(POSITIVE).check(f"{place}: rb", high)
    if ra > rb:
        raise CstardbError(f"{place}: ra = {ra} and rb = {rb} on configuration {number} are impossible")
    return Range(number, flavour, ra, rb, place, str(path))
