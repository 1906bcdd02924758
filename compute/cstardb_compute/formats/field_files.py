"""Reads and checks a configuration file of any format as one stream of time slices. The contents tell the format.

    found = inspect(path, lattice, groups)
    field = read(path, lattice, groups, found.summary.sha256)

Checking holds only a few time slices. `parts` reads a field that is split over ranks, and `conversion` rewrites one.
"""

import hashlib
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import BinaryIO

import numpy as np

from cstardb_compute.errors import FileFault, FormatError, NoGaugeField
from cstardb_compute.formats import lime, nersc, openqcd
from cstardb_compute.formats.atomic import atomic_write
from cstardb_compute.formats.checksums import PosixChecksum, Sites
from cstardb_compute.formats.ildg import Ildg
from cstardb_compute.formats.layout import Findings, Format, Label, Layout, Measures
from cstardb_compute.formats.links import (
    PROJECTION_BOUND,
    SU3,
    U1,
    UNITARITY_TOLERANCE,
    Block,
    Links,
    Section,
    distances,
    joined,
    link_trace,
    links_of,
    mirrored,
    project_rounded,
    projected,
    require_within,
    sections,
)
from cstardb_compute.formats.plaquettes import Corner, plaquettes
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Groups, Lattice

# The first bytes of files. Those of openQCD have none that are fixed.
_EXCHANGE_FORMATS: dict[bytes, type[Format]] = {lime.OPENING: Ildg, nersc.OPENING: nersc.Nersc}
_MILC = (struct.pack("<i", 20103), struct.pack(">i", 20103))
_COMPRESSED = (b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04")
"""By gzip, bzip2, xz, zstd and zip."""

_BYTES_AT_ONCE = 2**20


class Stream:
    """Passes once through a file, block after block, and takes the SHA-256 of the very bytes that it reads."""

    def __init__(self, file: BinaryIO, format: Format) -> None:
        self.file, self.format, self.lattice = file, format, format.lattice
        self.layout = format.describe(file)
        self._digest = hashlib.sha256()

    def stored_slices(self, block: Block, crc: PosixChecksum | None = None) -> Iterator[Links]:
        """A stated checksum is compared at their end."""
        return self.format.decoded(block, self._sites(block, crc))

    def slices(self, block: Block) -> Iterator[Links]:
        """As jobs see them."""
        stored = self.stored_slices(block)
        return projected(block.section, stored) if self.format.may_be_rounded else stored

    def measure(self, block: Block) -> Measures:
        """Checks every link, the boundaries, and all that the file states."""
        section, lattice, largest, traces = block.section, self.lattice, [], []
        bound = PROJECTION_BOUND if self.format.may_be_rounded else UNITARITY_TOLERANCE
        crc = PosixChecksum() if self.layout.format == "ildg" else None

        def checked() -> Iterator[Links]:
            for time, links in enumerate(self.stored_slices(block, crc)):
                off = distances(section, links)
                largest.append(require_within(bound, lattice, section, time, links, off))
                if largest[-1] > UNITARITY_TOLERANCE:
                    project_rounded(links, off)
                if block.link_traces:
                    traces.append(link_trace(links) if section is SU3 else 0.0)
                yield links

        corner = Corner(lattice, section, self.format.is_mirrored)
        means = plaquettes(lattice, mirrored(corner.watch(checked()), lattice.cstar))
        corner.check()
        trace = fmean(traces) if traces else None
        found = Measures(means, max(largest), crc.value if crc else None, trace, corner.landmarks)
        self.format.check(block, found)
        return found

    def pass_over(self, block: Block, slices: Iterable[Sites]) -> None:
        """For a block that other ranks have read."""
        self._read_up_to(block.offset)
        for sites in slices:
            self._digest.update(sites.data)
            self.file.seek(sites.nbytes, os.SEEK_CUR)

    def sha256(self) -> str:
        """Of the whole file, once its blocks have passed."""
        while rest := self.file.read(_BYTES_AT_ONCE):
            self._digest.update(rest)
        return self._digest.hexdigest()

    def findings(self, measures: dict[Section, Measures], landmarks: tuple[float, ...]) -> Findings:
        su3, u1 = (measures[x].plaquettes.true if x in measures else None for x in (SU3, U1))
        sha256, size = self.sha256(), self.file.tell()
        return Findings(FieldSummary(sha256, size, su3, u1, landmarks), self.layout, measures)

    def _sites(self, block: Block, crc: PosixChecksum | None) -> Iterator[Sites]:
        time_extent = self.lattice.size[0]
        checksum = self.format.checksum(block) if block.checksum else None
        self._read_up_to(block.offset)
        for _ in range(time_extent):
            data = self._read(self.lattice.volume // time_extent * block.site_bytes)
            sites = np.frombuffer(data, np.uint8).reshape(-1, block.site_bytes)
            for total in (checksum, crc):
                if total:
                    total.add(sites)
            yield sites
        if checksum and block.checksum and checksum.value != block.checksum:
            stated, found = (" ".join(f"{x:08x}" for x in sums) for sums in (block.checksum, checksum.value))
            raise FileFault(
                f"the file is damaged: it states the checksum {stated}, but its links give {found}"
            )

    def _read_up_to(self, offset: int) -> None:
        while gap := offset - self.file.tell():
            self._read(min(gap, _BYTES_AT_ONCE))

    def _read(self, size: int) -> bytes:
        data = self.file.read(size)
        if len(data) != size:
            raise FileFault("the file was truncated while it was being read")
        self._digest.update(data)
        return data


@contextmanager
def opened(path: Path, lattice: Lattice, groups: Groups) -> Iterator[Stream]:
    """Once the lattice, the groups and the length have been checked."""
    with reading(path), path.open("rb") as file:
        yield Stream(file, _format_of(file, lattice, groups))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns any fault into a FormatError that names the file."""
    try:
        yield
    except FileFault as fault:
        raise FormatError(f"{path}: {fault}") from fault
    except OSError as error:
        raise FormatError(f"{path}: cannot be read: {error.strerror}") from None


def _format_of(file: BinaryIO, lattice: Lattice, groups: Groups) -> Format:
    start = _start_of(file)
    if start.startswith(_MILC):
        raise FileFault("this is MILC's own format, which is not read; MILC can save it as ILDG")
    if start.startswith(_COMPRESSED):
        raise FileFault("the file is compressed; unpack it first")
    for opening, format in _EXCHANGE_FORMATS.items():
        if start.startswith(opening):
            if "SF" in lattice.time_boundary:
                raise FileFault("fields with SF boundaries are read only in the format of openQCD")
            return format(lattice, groups)
    return openqcd.OpenQcd(lattice, groups)


def _start_of(file: BinaryIO) -> bytes:
    return os.pread(file.fileno(), 16, 0)


def is_configuration(path: Path) -> bool:
    """Of any lattice and in any format, even one that is not read."""
    with path.open("rb") as file:
        start = _start_of(file)
    is_marked = start.startswith((*_EXCHANGE_FORMATS, *_MILC))
    return is_marked or openqcd.is_field(path.name, start, path.stat().st_size)


def is_exchange_file(path: Path, lattice: Lattice, groups: Groups) -> bool:
    """ILDG, SciDAC or NERSC. True also if it is damaged or of another lattice, but not for a propagator."""
    try:
        with path.open("rb") as file:
            if not _start_of(file).startswith(tuple(_EXCHANGE_FORMATS)):
                return False
        layout_of(path, lattice, groups)
    except OSError:
        return False
    except FormatError as error:
        return not isinstance(error.__cause__, NoGaugeField)
    return True


def layout_of(path: Path, lattice: Lattice, groups: Groups) -> Layout:
    """From the headers alone."""
    with opened(path, lattice, groups) as stream:
        return stream.layout


def landmarks_of(path: Path, lattice: Lattice, groups: Groups) -> tuple[float, ...]:
    """Those of the summary, from the first time slices alone."""
    with opened(path, lattice, groups) as stream:
        block = stream.layout.blocks[0]
        corner = Corner(lattice, block.section)
        list(islice(corner.watch(stream.slices(block)), 2))
    return corner.landmarks


def inspect(path: Path, lattice: Lattice, groups: Groups) -> Findings:
    with opened(path, lattice, groups) as stream:
        measures = [stream.measure(block) for block in stream.layout.blocks]
        return stream.findings(dict(zip(sections(groups), measures, strict=True)), measures[0].landmarks)


def read(path: Path, lattice: Lattice, groups: Groups, sha256: str | None = None) -> GaugeField:
    """The true field, whose links are not checked again."""
    with opened(path, lattice, groups) as stream:
        links = {x.section: joined(lattice.size, x.section, stream.slices(x)) for x in stream.layout.blocks}
        if sha256 is not None:
            require_checksum(path, stream.sha256(), sha256)
    return GaugeField(lattice, links.get(SU3), links.get(U1))


def require_checksum(path: Path, found: str, registered: str) -> None:
    if found != registered:
        raise FormatError(
            f"{path}: the file has changed since it was registered: its SHA-256 is {found}, not {registered}"
        )


def write(path: Path, field: GaugeField) -> None:
    slices = (links.copy() for section in sections(field.groups) for links in links_of(field, section))
    write_slices(path, field.lattice, field.groups, slices)


def write_slices(path: Path, lattice: Lattice, groups: Groups, slices: Iterator[Links]) -> None:
    """In the format of openQCD. Takes the true time slices of each section in turn, and overwrites them."""
    with atomic_write(path) as file:
        openqcd.OpenQcd(lattice, groups).write(file, slices, Label())
