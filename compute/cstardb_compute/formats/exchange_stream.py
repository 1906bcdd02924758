"""Reads and checks an ILDG, SciDAC or NERSC file one time slice at a time."""

import hashlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from cstardb_compute.errors import FileFault
from cstardb_compute.formats import site_order
from cstardb_compute.formats.boundaries import Corner
from cstardb_compute.formats.checksums import NerscChecksum, PosixChecksum, ScidacChecksum, Sites
from cstardb_compute.formats.export_plaquettes import Plaquettes, plaquettes
from cstardb_compute.formats.export_stream import SU3, Links, Section, mirrored
from cstardb_compute.formats.link_checks import PROJECTION_BOUND, UNITARITY_TOLERANCE, require_within
from cstardb_compute.formats.site_order import Layout, agrees
from cstardb_compute.schema.physics import Lattice

# Between a stated mean and ours. Writers of rounded links may also have summed in single precision.
_TOLERANCE, _TOLERANCE_IF_ROUNDED = 1e-9, 5e-6


class Measures(NamedTuple):
    """Of the links of one group."""

    plaquettes: Plaquettes
    distance: float = 0.0
    """The largest from the group, before any projection."""
    crc: int | None = None
    """The `crcCheckSum` of an ILDG record."""
    landmarks: tuple[float, ...] = ()


class ExchangeStream:
    def __init__(self, path: Path, file: BinaryIO, layout: Layout, lattice: Lattice) -> None:
        self.path, self.layout, self.lattice, self.file = path, layout, lattice, file
        self._digest, self._blocks = hashlib.sha256(), {block.section: block for block in layout.blocks}

    @property
    def sha256(self) -> str:
        """Of the whole file, once its links have been read."""
        while rest := self.file.read(2**20):
            self._digest.update(rest)
        return self._digest.hexdigest()

    def stored_slices(self, section: Section, crc: PosixChecksum | None = None) -> Iterator[Links]:
        """The whole of the next section. A stated checksum is compared at its end."""
        block, (time_extent, *space) = self._blocks[section], self.lattice.size
        is_nersc = self.layout.format == "nersc"
        checksum = NerscChecksum(block.byte_order) if is_nersc else ScidacChecksum(block.site_bytes)
        while gap := block.offset - self.file.tell():
            self._read(min(gap, 2**20))
        for _ in range(time_extent):
            sites = self._read(math.prod(space) * block.site_bytes).reshape(-1, block.site_bytes)
            for total in filter(None, (checksum, crc)):
                total.add(sites)
            yield site_order.decoded(block, sites, tuple(space))
        if block.checksum not in (None, checksum.value):
            stated, found = (
                " ".join(f"{x:08x}" for x in sums or ()) for sums in (block.checksum, checksum.value)
            )
            raise FileFault(
                f"the file is damaged: it states the checksum {stated}, but its links give {found}"
            )

    def true_slices(self, section: Section) -> Iterator[Links]:
        for links in self.stored_slices(section):
            site_order.onto_group(section, links)
            yield links

    def measure(self, section: Section) -> Measures:
        """Checks every link of the next section, and all that the file states of them."""
        block, lattice, largest, traces = self._blocks[section], self.lattice, [], []
        crc = PosixChecksum() if self.layout.format == "ildg" else None

        def checked() -> Iterator[Links]:
            for time, links in enumerate(self.stored_slices(section, crc)):
                off = site_order.onto_group(section, links)
                largest.append(
                    require_within(PROJECTION_BOUND, self.path, lattice, section, time, links, off)
                )
                traces.append(link_trace(links) if section is SU3 else 0.0)
                yield links

        corner = Corner(lattice, section)
        found = plaquettes(lattice, mirrored(corner.watch(checked()), lattice.cstar))
        corner.check()
        tolerance = _TOLERANCE_IF_ROUNDED if max(largest) > UNITARITY_TOLERANCE else _TOLERANCE
        # With open boundaries, writers differ in whether the vanishing plaquettes count.
        means = found.even, nersc_plaquette(lattice, found)
        for stated in block.plaquettes:
            if not any(agrees(stated, mean, tolerance) for mean in means):
                hint = f"; has the field other boundaries than cstar = {lattice.cstar}?" * bool(lattice.cstar)
                raise FileFault(f"it states the plaquette {stated}, but the links give {means[1]:.12f}{hint}")
        for stated in block.link_traces:
            if not agrees(stated, trace := math.fsum(traces) / len(traces), tolerance):
                raise FileFault(f"it states the link trace {stated}, but the links give {trace:.12f}")
        return Measures(found, max(largest), crc.value if crc else None, corner.landmarks)

    def _read(self, size: int) -> Sites:
        data = self.file.read(size)
        if len(data) != size:
            raise FileFault("the file was truncated while it was being read")
        self._digest.update(data)
        return np.frombuffer(data, np.uint8)


def link_trace(links: Links) -> float:
    """The mean of Re tr U/3."""
    return float(np.mean([links[..., n, n].real.mean() for n in range(3)]))


def nersc_plaquette(lattice: Lattice, found: Plaquettes) -> float:
    """Those across an open boundary count, as zeros."""
    return found.even * (1 - (lattice.time_boundary == "open") / (2 * lattice.size[0]))
