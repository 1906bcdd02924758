"""The export format of openQCD and openQ*D.

The file holds the four physical extents and then, for SU(3) and for U(1) if present, a check plaquette
and the eight links around each odd site. It says nothing of the boundaries, and only its length tells
which groups it holds.
"""

import os
import re
import struct
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.errors import FileFault
from cstardb_compute.formats.checksums import Sites
from cstardb_compute.formats.layout import Format, Label, Layout, Measures, crossed, other_size
from cstardb_compute.formats.links import Block, Links, Section, mirrored, sections
from cstardb_compute.formats.plaquettes import Plaquettes, plaquettes
from cstardb_compute.gauge.geometry import is_odd
from cstardb_compute.schema.physics import Groups, Lattice

EXPORT_NAME = re.compile(r"(?P<replica>[^.].*)n(?P<number>0|[1-9][0-9]*)")
_FIELD_NAME = re.compile(r".+n[0-9]+(?P<part>_(?P<block>b?)[0-9]+)?")

_EXTENTS, _PLAQUETTE = struct.Struct("<4i"), struct.Struct("<d")
_ALL_GROUPS = (Groups(True, False), Groups(False, True), Groups(True, True))
# Far above the rounding of any writer, and far below the effect of one wrong link on 64×32³.
_PLAQUETTE_TOLERANCE = 1e-11


class OpenQcd(Format):
    # Two neighbours along L3 share the entry of the odd one, and each counts for half of its bytes.
    axes = (0, 1, 2, 3)
    is_mirrored = True
    may_be_rounded = False

    def describe(self, file: BinaryIO) -> Layout:
        self._require_fit(file)
        blocks, start = [], _EXTENTS.size
        for section in sections(self.groups):
            (stated,) = _PLAQUETTE.unpack(os.pread(file.fileno(), _PLAQUETTE.size, start))
            block = Block(section, start + _PLAQUETTE.size, 64, byte_order="<", plaquettes=(repr(stated),))
            blocks.append(block)
            start = block.offset + self.lattice.volume * block.site_bytes
        return Layout("openqcd", tuple(blocks))

    def _require_fit(self, file: BinaryIO) -> None:
        lattice, start = self.lattice, os.pread(file.fileno(), _EXTENTS.size, 0)
        if len(start) == _EXTENTS.size and (extents := _extents(start)) != lattice.size:
            if not extents:
                raise FileFault("not an exported configuration: it starts with no lattice size")
            raise FileFault(other_size(extents, lattice.size))
        actual, expected = os.fstat(file.fileno()).st_size, file_size(lattice, self.groups)
        if actual != expected:
            sizes = f"it has {actual} bytes, and {self.groups} on {crossed(lattice.size)} takes {expected}"
            if other := next((x for x in _ALL_GROUPS if actual == file_size(lattice, x)), None):
                raise FileFault(f"wrong gauge group, its size is that of {other}: {sizes}")
            raise FileFault(f"the file is {'truncated' if actual < expected else 'too long'}: {sizes}")

    def decoded(self, block: Block, slices: Iterable[Sites]) -> Iterator[Links]:
        return mirrored(_unpacked(block.section, slices, self.lattice.size[1:]), self.lattice.cstar)

    def check(self, block: Block, found: Measures) -> None:
        (stated,), header = block.plaquettes, found.plaquettes.header
        if not abs(float(stated) - header) <= _PLAQUETTE_TOLERANCE:
            raise FileFault(
                f"the {block.section.group} plaquette in the header is {stated}, but the links give {header!r}"
            )

    def write(self, file: BinaryIO, slices: Iterator[Links], label: Label) -> dict[Section, Measures]:
        file.write(_EXTENTS.pack(*self.lattice.size))
        return {
            section: Measures(self._write_section(file, islice(slices, self.lattice.size[0])))
            for section in sections(self.groups)
        }

    def _write_section(self, file: BinaryIO, true_slices: Iterable[Links]) -> Plaquettes:
        """The entries of the first slice hold links of the last. So they are written last, with the plaquette."""
        start, opening = file.tell(), []

        def written() -> Iterator[Links]:
            slices = mirrored(true_slices, self.lattice.cstar)
            first = earlier = next(slices)
            yield first
            file.seek(_PLAQUETTE.size + first.nbytes, os.SEEK_CUR)
            for time, links in enumerate(slices, 1):
                file.write(_packed(links, earlier, time).data)
                yield links
                earlier = links
            opening.append(_packed(first, earlier, 0))

        found = plaquettes(self.lattice, written())
        file.seek(start)
        file.writelines((_PLAQUETTE.pack(found.header), opening[0].data))
        file.seek(0, os.SEEK_END)
        return found


def file_size(lattice: Lattice, groups: Groups) -> int:
    blocks = (Block(section, 0, 64) for section in sections(groups))
    return _EXTENTS.size + sum(_PLAQUETTE.size + lattice.volume * block.site_bytes for block in blocks)


def is_field(name: str, start: bytes, size: int) -> bool:
    """Of any lattice. One that is cut off, or is only a part of a field, is known by its name."""
    if len(start) < _EXTENTS.size or not (extents := _extents(start)):
        return False
    sizes = {file_size(Lattice(extents, cstar=0), groups) for groups in _ALL_GROUPS}
    return size in sizes or bool(_FIELD_NAME.fullmatch(name))


def part_of_configuration(name: str) -> str | None:
    """What a file of this name is, if it holds only a part of a field, and how to get the whole."""
    if not ((match := _FIELD_NAME.fullmatch(name)) and match["part"]):
        return None
    what = "one block of a field" if match["block"] else "the dump of one process"
    return f"{what}, not an exported configuration; the program cvt1 of openQCD 2.x converts such files"


def _extents(start: bytes) -> tuple[int, int, int, int] | None:
    extents = _EXTENTS.unpack_from(start)
    return extents if all(0 < n < 2**16 for n in extents) else None


def _unpacked(section: Section, slices: Iterable[Sites], space: tuple[int, ...]) -> Iterator[Links]:
    """As though space were periodic. The backward time links of a slice complete the one before."""
    entries = (sites.view(section.dtype).reshape(-1, 4, 2, *section.link_shape) for sites in slices)
    odd, own = is_odd(space), next(entries)
    closing = own[:, 0, 1].copy()
    for later in chain(entries, [None]):
        links = np.empty((*space, 4, *section.link_shape), section.dtype)
        links[odd] = own[:, :, 0]
        for k in (1, 2, 3):
            links[(*_behind(odd, k), k)] = own[:, k, 1]
        odd = ~odd
        if later is None:
            links[odd, 0] = closing
        else:
            links[odd, 0], own = later[:, 0, 1], later
        yield links


def _packed(links: Links, earlier: Links, time: int) -> Links:
    """The entries of one time slice as the file holds them, given also the slice before."""
    odd = is_odd(links.shape[:3]) ^ bool(time % 2)
    behind = [earlier[odd, 0], *(links[(*_behind(odd, k), k)] for k in (1, 2, 3))]
    return np.ascontiguousarray(np.stack([links[odd], np.stack(behind, axis=1)], axis=2))


def _behind(sites: NDArray[np.bool_], k: int) -> tuple[NDArray[np.intp], ...]:
    """The coordinates of x − k for the marked sites x. An index of −1 wraps round by itself."""
    return tuple(x - 1 if axis == k - 1 else x for axis, x in enumerate(np.nonzero(sites)))
