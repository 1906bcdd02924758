"""Writes a configuration in another format, one time slice at a time, and reads it back."""

import os
import statistics
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from msgspec.structs import replace

from cstardb_compute.errors import FormatError
from cstardb_compute.formats import export, ildg, nersc
from cstardb_compute.formats.checksums import NerscChecksum, PosixChecksum, ScidacChecksum
from cstardb_compute.formats.configuration import Findings, landmarks_of, opened, summary_of
from cstardb_compute.formats.exchange_stream import ExchangeStream, Measures, link_trace, nersc_plaquette
from cstardb_compute.formats.export_plaquettes import Plaquettes, plaquettes
from cstardb_compute.formats.export_stream import EXTENTS, SU3, Links, Section, mirrored, sections
from cstardb_compute.formats.site_order import Block, encoded
from cstardb_compute.schema.physics import Groups, Lattice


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
        with suppress(FormatError), opened(path, self.lattice, self.groups) as stream:
            own = stream if isinstance(stream, ExchangeStream) else None
            slices, layout = own.stored_slices if own else stream.true_slices, own.layout if own else None
            if [zlib.crc32(links.data) for x in sections(self.groups) for links in slices(x)] == written:
                summary, field = summary_of(path, stream.sha256, measures), (self.lattice, self.groups)
                return Findings(replace(summary, landmarks=landmarks_of(path, *field)), layout, measures)
        raise FormatError(f"{self.source}: its copy in {path.parent} does not read back as it was written")

    def measure(self) -> dict[Section, Measures]:
        """What `run` would find."""
        with Path(os.devnull).open("wb") as nowhere:
            return self._write(nowhere, [])

    def _write(self, file: BinaryIO, fingerprints: list[int]) -> dict[Section, Measures]:
        slices, measures = _read_ahead(self._source_slices(fingerprints)), {}
        if self.format == "openqcd":
            file.write(EXTENTS.pack(*self.lattice.size))
        for section in sections(self.groups):
            own = islice(slices, self.lattice.size[0])
            if self.format == "openqcd":
                measures[section] = Measures(export.write_section(file, self.lattice, own))
            elif self.format == "nersc":
                measures[section] = self._write_nersc(file, own)
            else:
                with ildg.field_message(file, self.lattice, section) as (block, checksum):
                    found = self._write_block(file, block, own, checksum, crc := PosixChecksum())
                measures[section] = Measures(found, crc=crc.value)
        if self.format == "ildg":
            file.write(ildg.closing_records(self.lattice, self.groups, self.lfn))
        next(slices, None)  # Compares the source's checksum.
        return measures

    def _source_slices(self, fingerprints: list[int]) -> Iterator[Links]:
        with opened(self.source, self.lattice, self.groups) as stream:
            for section in sections(self.groups):
                for links in stream.true_slices(section):
                    fingerprints.append(zlib.crc32(links.data))
                    yield links
            export.require_checksum(self.source, stream.sha256, self.sha256)

    def _write_nersc(self, file: BinaryIO, slices: Iterable[Links]) -> Measures:
        label, checksum, traces = (self.lattice, self.replica, self.number), NerscChecksum(">"), []

        def traced() -> Iterator[Links]:
            for links in slices:
                traces.append(link_trace(links))
                yield links

        file.write(nersc.header(*label, 0, 0, 0))
        found = self._write_block(file, Block(SU3, 0, 64), traced(), checksum)
        file.seek(0)
        stated = nersc_plaquette(self.lattice, found), statistics.fmean(traces)
        file.write(nersc.header(*label, checksum.value[0], *stated))
        return Measures(found)

    def _write_block(
        self,
        file: BinaryIO,
        block: Block,
        slices: Iterable[Links],
        *checksums: NerscChecksum | ScidacChecksum | PosixChecksum,
    ) -> Plaquettes:
        def written() -> Iterator[Links]:
            for links in slices:
                file.write((sites := encoded(block, links)).data)
                for checksum in checksums:
                    checksum.add(sites)
                yield links

        return plaquettes(self.lattice, mirrored(written(), self.lattice.cstar))


def _read_ahead(slices: Iterator[Links]) -> Iterator[Links]:
    """The next one is read while this one is written."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, slices, None)
        while (links := coming.result()) is not None:
            coming = reader.submit(next, slices, None)
            yield links
