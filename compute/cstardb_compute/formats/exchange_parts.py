"""Reads an ILDG, SciDAC or NERSC file for a job, whose field may be split over a team."""

import hashlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.errors import FormatError
from cstardb_compute.formats import export, site_order
from cstardb_compute.formats.checksums import Sites
from cstardb_compute.formats.export_stream import SU3, U1, Links
from cstardb_compute.formats.site_order import Block, Layout
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.parallel.part import Part


class PartReader:
    """No rank reads links beyond its part. They pass through rank 0 for the checksum, a time slice at a time.

    So the checksum is that of what the team really holds, even if the file changes or differs between nodes.
    """

    def __init__(self, path: Path, file: BinaryIO, part: Part) -> None:
        self._path, self._file, self._part = path, file, part
        self._digest, self._position, self._fault = hashlib.sha256(), 0, ""

    def read(self, layout: Layout, sha256: str) -> GaugeField:
        """If any rank finds a fault, all raise the same FormatError."""
        part = self._part
        links = {x.section: export.joined(part.size, x.section, self._slices(x)) for x in layout.blocks}
        self._hash_up_to(math.inf)
        faults, digests = zip(*part.team.from_all((self._fault, self._digest.hexdigest())), strict=True)
        if fault := next(filter(None, faults), None):
            raise FormatError(f"{self._path}: cannot be read: {fault}")
        export.require_checksum(self._path, digests[0], sha256)
        return GaugeField(part.lattice, links.get(SU3), links.get(U1), part.team)

    def _slices(self, block: Block) -> Iterator[Links]:
        part, (time_extent, *space) = self._part, self._part.lattice.size
        box, shape = part.box[:0:-1], (*space[::-1], block.site_bytes)
        numbers = np.arange(math.prod(space)).reshape(shape[:3])[box].reshape(-1)
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        self._hash_up_to(block.offset)
        for time in range(time_extent):
            own = self._sites(runs, block.site_bytes) if time in part.times else None
            if pieces := part.team.to_first(None if own is None else (box, own)):
                whole = np.empty(shape, np.uint8)
                for place, piece in filter(None, pieces):
                    whole[place] = piece.reshape(whole[place].shape)
                self._digest.update(whole.data)
            self._position += math.prod(shape)
            if own is not None:
                site_order.onto_group(block.section, links := site_order.decoded(block, own, part.size[1:]))
                yield links

    def _sites(self, runs: list[NDArray[np.intp]], site_bytes: int) -> Sites:
        """What the file lacks stays zero, and fails the checksum."""
        sizes = [(len(run) * site_bytes, self._position + int(run[0]) * site_bytes) for run in runs]
        data = b"".join(self._bytes(size, start).ljust(size, b"\0") for size, start in sizes)
        return np.frombuffer(data, np.uint8).reshape(-1, site_bytes)

    def _hash_up_to(self, end: float) -> None:
        """What is not links."""
        while self._part.team.rank == 0 and (
            data := self._bytes(int(min(end - self._position, 2**20)), self._position)
        ):
            self._digest.update(data)
            self._position += len(data)
        if end < math.inf:
            self._position = int(end)

    def _bytes(self, size: int, start: int) -> bytes:
        """A fault is kept for the end, since the other ranks wait for this one."""
        try:
            return os.pread(self._file.fileno(), size, start)
        except OSError as error:
            self._fault = str(error.strerror)
            return b""
