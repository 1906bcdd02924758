"""What ILDG, SciDAC and NERSC files share: the order of their sites, and a header that states some values.

The sites are in the order t, z, y, x, each with its links along x, y, z, t.
"""

import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import lru_cache
from typing import BinaryIO

import numpy as np

from cstardb_compute.arrays import IndexArray
from cstardb_compute.errors import FileFault
from cstardb_compute.formats.checksums import Checksum, PosixChecksum, Sites
from cstardb_compute.formats.layout import Format, Measures, other_size
from cstardb_compute.formats.links import SU3, UNITARITY_TOLERANCE, Block, Links, add_third_rows, mirrored
from cstardb_compute.formats.plaquettes import Plaquettes, plaquettes

# Between a stated mean and ours. Writers of rounded links may also have summed in single precision.
_TOLERANCE, _TOLERANCE_IF_ROUNDED = 1e-9, 5e-6
# A stream of C++ drops trailing zeros, so 0.5 does not mean 0.5 ± 0.1.
_COARSEST_DIGIT = 1e-4


class SiteOrder(Format):
    axes = (0, 3, 2, 1)
    is_mirrored = False
    may_be_rounded = True

    def decoded(self, block: Block, slices: Iterable[Sites]) -> Iterator[Links]:
        return (_decoded(block, sites, self.lattice.size[1:]) for sites in slices)

    def check(self, block: Block, found: Measures) -> None:
        tolerance = _TOLERANCE_IF_ROUNDED if found.distance > UNITARITY_TOLERANCE else _TOLERANCE
        # With open boundaries, writers differ in whether the vanishing plaquettes count.
        means, cstar = (found.plaquettes.even, self._with_zeros(found.plaquettes)), self.lattice.cstar
        for stated in block.plaquettes:
            if not any(_agrees(stated, mean, tolerance) for mean in means):
                hint = f"; has the field other boundaries than cstar = {cstar}?" if cstar else ""
                raise FileFault(f"it states the plaquette {stated}, but the links give {means[1]:.12f}{hint}")
        for stated in block.link_traces:
            if (trace := found.link_trace) is not None and not _agrees(stated, trace, tolerance):
                raise FileFault(f"it states the link trace {stated}, but the links give {trace:.12f}")

    def _with_zeros(self, found: Plaquettes) -> float:
        """The mean in which the plaquettes across an open boundary count."""
        return found.even * (1 - (self.lattice.time_boundary == "open") / (2 * self.lattice.size[0]))

    def _write_block(
        self, file: BinaryIO, block: Block, slices: Iterable[Links], *checksums: Checksum | PosixChecksum
    ) -> Plaquettes:
        def written() -> Iterator[Links]:
            for links in slices:
                file.write((sites := encoded(block, links)).data)
                for checksum in checksums:
                    checksum.add(sites)
                yield links

        return plaquettes(self.lattice, mirrored(written(), self.lattice.cstar))


def _decoded(block: Block, sites: Sites, space: tuple[int, ...]) -> Links:
    """One time slice of this extent in x, y, z, with all three rows."""
    section, numbers = block.section, sites.view(block.dtype).reshape(4 * len(sites), -1)
    with np.errstate(invalid="ignore"):
        stored = numbers.take(_places_in_file(space), axis=0).astype(section.dtype, copy=False)
    if section is not SU3 or block.rows == 3:
        return stored.reshape(*space, 4, *section.link_shape)
    links = np.empty((*space, 4, 3, 3), section.dtype)
    links.reshape(-1, 9)[:, :6] = stored
    add_third_rows(links)
    return links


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


def _agrees(stated: str, found: float, tolerance: float) -> bool:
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
