"""What ILDG, SciDAC and NERSC files share: the order of their sites, and a header that states some values.

The sites are in the order t, z, y, x, each with its links along x, y, z, t.
"""

import re
from decimal import Decimal
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from cstardb_compute.arrays import IndexArray, RealArray
from cstardb_compute.errors import FileFault
from cstardb_compute.formats import link_checks
from cstardb_compute.formats.checksums import Sites
from cstardb_compute.formats.export_stream import SU3, Links, Section, other_size

# A stream of C++ drops trailing zeros, so 0.5 does not mean 0.5 ± 0.1.
_COARSEST_DIGIT = 1e-4


class Block(NamedTuple):
    """The links of one group in a file, and what the file states of them."""

    section: Section
    offset: int
    precision: int
    rows: int = 3
    byte_order: str = ">"
    checksum: tuple[int, ...] | None = None
    plaquettes: tuple[str, ...] = ()
    """As they are spelled, since the digits tell how exact they are."""
    link_traces: tuple[str, ...] = ()

    @property
    def site_bytes(self) -> int:
        return 4 * (6 * self.rows if self.section is SU3 else 1) * self.precision // 8

    @property
    def dtype(self) -> str:
        kind = f"c{self.precision // 4}" if self.section is SU3 else f"f{self.precision // 8}"
        return self.byte_order + kind


class Layout(NamedTuple):
    format: Literal["ildg", "scidac", "nersc"]
    blocks: tuple[Block, ...]
    """SU(3) before U(1), as in the file."""
    lfn: str | None = None
    """The logical file name of ILDG."""
    trajectory: int | None = None
    sequence_number: int | None = None
    states_size: bool = True
    states_boundaries: bool = False


def decoded(block: Block, sites: Sites, space: tuple[int, ...]) -> Links:
    """One time slice of this extent in x, y, z, with all three rows."""
    section, numbers = block.section, sites.view(block.dtype).reshape(4 * len(sites), -1)
    with np.errstate(invalid="ignore"):
        stored = numbers.take(_places_in_file(space), axis=0).astype(section.dtype, copy=False)
    if section is not SU3 or block.rows == 3:
        return stored.reshape(*space, 4, *section.link_shape)
    links = np.empty((*space, 4, 3, 3), section.dtype)
    links.reshape(-1, 9)[:, :6] = stored
    link_checks.add_third_rows(links)
    return links


def onto_group(section: Section, links: Links) -> RealArray:
    """Projects in place. Gives the distances that the links had."""
    off = link_checks.distances(section, links)
    if section is SU3:
        link_checks.project_rounded(links, off)
    return off


def encoded(block: Block, links: Links) -> Sites:
    """One time slice, for a block with all three rows."""
    places = _places_in_file(links.shape[:3])
    numbers = np.empty((len(places), links.size // len(places)), block.dtype)
    numbers[places] = links.reshape(len(places), -1)
    return numbers.view(np.uint8).reshape(-1, block.site_bytes)


@lru_cache(1)
def _places_in_file(space: tuple[int, ...]) -> IndexArray:
    """For each link of a slice in our order: x slowest, z fastest, and time as the first direction."""
    places = np.arange(4 * np.prod(space), dtype=np.int32).reshape(*space[::-1], 4)
    return np.roll(places.transpose(2, 1, 0, 3), 1, axis=-1).reshape(-1)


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
