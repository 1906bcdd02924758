"""Writes a configuration in another format, one time slice at a time, and reads it back."""

import os
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from cstardb_compute.errors import FormatError
from cstardb_compute.formats.field_files import landmarks_of, opened, require_checksum
from cstardb_compute.formats.ildg import Ildg
from cstardb_compute.formats.layout import Findings, Format, Label, Measures
from cstardb_compute.formats.links import Links, Section
from cstardb_compute.formats.nersc import Nersc
from cstardb_compute.formats.openqcd import OpenQcd
from cstardb_compute.schema.physics import Groups, Lattice

_FORMATS: dict[str, type[Format]] = {"openqcd": OpenQcd, "ildg": Ildg, "nersc": Nersc}


class Conversion(NamedTuple):
    source: Path
    sha256: str
    """That of the source, whose links were checked when it was registered."""
    lattice: Lattice
    groups: Groups
    format: str
    replica: str
    number: int
    lfn: str

    def run(self, path: Path) -> Findings:
        """A fault of the source or of the copy is a FormatError, and a failure to write an OSError."""
        written = list[int]()
        with path.open("wb") as file:
            measures = self._write(file, written)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FormatError), opened(path, self.lattice, self.groups) as copy:
            slices = (links for block in copy.layout.blocks for links in copy.stored_slices(block))
            if [zlib.crc32(links.data) for links in slices] == written:
                return copy.findings(measures, landmarks_of(path, self.lattice, self.groups))
        raise FormatError(f"{self.source}: its copy in {path.parent} does not read back as it was written")

    def measure(self) -> dict[Section, Measures]:
        """What `run` would find."""
        with Path(os.devnull).open("wb") as nowhere:
            return self._write(nowhere, [])

    def _write(self, file: BinaryIO, fingerprints: list[int]) -> dict[Section, Measures]:
        format = _FORMATS[self.format](self.lattice, self.groups)
        slices = _read_ahead(self._source_slices(fingerprints))
        measures = format.write(file, slices, Label(self.replica, self.number, self.lfn))
        next(slices, None)  # Compares the source's checksum.
        return measures

    def _source_slices(self, fingerprints: list[int]) -> Iterator[Links]:
        with opened(self.source, self.lattice, self.groups) as stream:
            for block in stream.layout.blocks:
                for links in stream.slices(block):
                    fingerprints.append(zlib.crc32(links.data))
                    yield links
            require_checksum(self.source, stream.sha256(), self.sha256)


def _read_ahead(slices: Iterator[Links]) -> Iterator[Links]:
    """The next one is read while this one is written."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, slices, None)
        while (links := coming.result()) is not None:
            coming = reader.submit(next, slices, None)
            yield links
