"""Reads an exported openQ*D configuration one time slice at a time.

The file holds the four physical extents and then, for SU(3) and for U(1) if present, a check plaquette
and the eight links around each odd site. It says nothing of the boundaries, and only its length tells
which groups it holds.
"""

import hashlib
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.errors import FormatError
from cstardb_compute.gauge.geometry import is_odd
from cstardb_compute.schema.physics import Groups, Lattice

Links = NDArray[Any]
"""Links of either group, with the leading axes (x0 where there is one, x1, x2, x3, μ)."""


class Section(NamedTuple):
    """The part of a file that belongs to one gauge group."""

    group: str
    dtype: str
    link_shape: tuple[int, ...]
    link_bytes: int


SU3 = Section("SU(3)", "<c16", (3, 3), 144)
U1 = Section("U(1)", "<f8", (), 8)

EXTENTS = struct.Struct("<4i")
PLAQUETTE = struct.Struct("<d")


def sections(groups: Groups) -> list[Section]:
    return [SU3] * groups.su3 + [U1] * groups.u1


def file_size(lattice: Lattice, groups: Groups) -> int:
    return EXTENTS.size + sum(PLAQUETTE.size + 4 * lattice.volume * s.link_bytes for s in sections(groups))


class ExportStream:
    def __init__(self, path: Path, stream: BinaryIO, lattice: Lattice) -> None:
        self.path, self.lattice, self._stream = path, lattice, stream
        self._digest = hashlib.sha256()

    @property
    def sha256(self) -> str:
        """Of all that has been read so far."""
        return self._digest.hexdigest()

    def check_geometry(self, groups: Groups) -> None:
        actual, expected = os.fstat(self._stream.fileno()).st_size, file_size(self.lattice, groups)
        if (
            actual >= EXTENTS.size
            and (extents := EXTENTS.unpack(self._read(EXTENTS.size))) != self.lattice.size
        ):
            if not all(0 < n < 2**16 for n in extents):
                raise FormatError(
                    f"{self.path}: not an exported configuration: it starts with no lattice size"
                )
            raise FormatError(f"{self.path}: {other_size(extents, self.lattice.size)}")
        if actual == expected:
            return
        sizes = f"it has {actual} bytes, and {groups} on {_crossed(self.lattice.size)} takes {expected}"
        for other in (Groups(True, False), Groups(False, True), Groups(True, True)):
            if actual == file_size(self.lattice, other):
                raise FormatError(f"{self.path}: wrong gauge group, its size is that of {other}: {sizes}")
        raise FormatError(
            f"{self.path}: the file is {'truncated' if actual < expected else 'too long'}: {sizes}"
        )

    def plaquette(self) -> float:
        return float(PLAQUETTE.unpack(self._read(PLAQUETTE.size))[0])

    def slices(self, section: Section) -> Iterator[Links]:
        """The links of each time slice in turn, unpacked as though space were periodic."""
        time_extent, *space = self.lattice.size
        first, current = None, None
        for time in range(time_extent):
            odd = is_odd(tuple(space)) ^ bool(time % 2)
            data = self._read(self.lattice.volume // time_extent * 4 * section.link_bytes)
            stored = np.frombuffer(data, section.dtype).reshape(-1, 4, 2, *section.link_shape)
            links = np.empty((*space, 4, *section.link_shape), section.dtype)
            links[odd] = stored[:, :, 0]
            for k in (1, 2, 3):
                links[(*_behind(odd, k), k)] = stored[:, k, 1]
            # The backward time links complete the slice before; those of slice 0 complete the last.
            if current is None:
                first = odd, stored[:, 0, 1].copy()
            else:
                current[odd, 0] = stored[:, 0, 1]
                yield current
            current = links
        assert current is not None
        assert first is not None
        current[first[0], 0] = first[1]
        yield current

    def true_slices(self, section: Section) -> Iterator[Links]:
        """The whole of the next section."""
        self.plaquette()
        return mirrored(self.slices(section), self.lattice.cstar)

    def _read(self, size: int) -> bytes:
        data = self._stream.read(size)
        if len(data) != size:
            raise FormatError(f"{self.path}: the file was truncated while it was being read")
        self._digest.update(data)
        return data


@contextmanager
def open_export(path: Path, lattice: Lattice, groups: Groups) -> Iterator[ExportStream]:
    """A stream placed at the first plaquette, once the lattice and the length have been checked."""
    try:
        with path.open("rb") as file:
            stream = ExportStream(path, file, lattice)
            stream.check_geometry(groups)
            yield stream
    except OSError as error:
        raise FormatError(f"{path}: cannot be read: {error.strerror}") from None


def pack_slice(links: Links, earlier: Links, time: int) -> Links:
    """The entries of one time slice as the file holds them, given also the slice before."""
    odd = is_odd(links.shape[:3]) ^ bool(time % 2)
    behind = [earlier[odd, 0], *(links[(*_behind(odd, k), k)] for k in (1, 2, 3))]
    return np.ascontiguousarray(np.stack([links[odd], np.stack(behind, axis=1)], axis=2))


def mirrored(slices: Iterable[Links], cstar: int) -> Iterator[Links]:
    """Converts each time slice in place between the file's periodic form and the true field, either way.

    The file stores the links from an even site across a C* boundary as the odd site sees them: mirrored.
    """
    for time, links in enumerate(slices):
        even = ~is_odd(links.shape[:3]) ^ bool(time % 2)
        for k in range(1, cstar + 1):
            crossing = even & (np.indices(even.shape, sparse=True)[k - 1] == even.shape[k - 1] - 1)
            values = links[crossing, k]
            links[crossing, k] = values.conj() if np.iscomplexobj(values) else -values
        yield links


def _behind(sites: NDArray[np.bool_], k: int) -> tuple[NDArray[np.intp], ...]:
    """The coordinates of x − k for the marked sites x. An index of −1 wraps round by itself."""
    return tuple(x - 1 if axis == k - 1 else x for axis, x in enumerate(np.nonzero(sites)))


def other_size(found: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    return f"the lattice is {_crossed(found)}, but the ensemble's is {_crossed(wanted)}"


def _crossed(size: tuple[int, ...]) -> str:
    return "×".join(map(str, size))
