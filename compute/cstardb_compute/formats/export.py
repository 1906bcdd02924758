"""Check, read and write gauge configurations in openQ*D's export format."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cstardb_compute.errors import FormatError, WrongBoundaries
from cstardb_compute.formats import export_stream as layout
from cstardb_compute.formats.atomic import atomic_write
from cstardb_compute.formats.boundaries import Corner
from cstardb_compute.formats.export_plaquettes import Plaquettes, plaquettes
from cstardb_compute.formats.export_stream import SU3, U1, ExportStream, Links, Section
from cstardb_compute.formats.link_checks import UNITARITY_TOLERANCE, distances, require_within
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Groups, Lattice

# Far above the rounding of any writer, and far below the effect of one wrong link on 64×32³.
PLAQUETTE_TOLERANCE = 1e-11


def inspect(path: Path, lattice: Lattice, groups: Groups) -> FieldSummary:
    """Check every link, the header plaquettes and the boundaries in one pass, holding only a few time slices."""
    true: dict[Section, float] = {}
    landmarks: tuple[float, ...] = ()
    with layout.open_export(path, lattice, groups) as stream:
        for section in layout.sections(groups):
            stated, corner = stream.plaquette(), Corner(lattice, section, is_mirrored=True)
            header, true[section], _ = plaquettes(lattice, corner.watch(_checked_slices(stream, section)))
            if not abs(stated - header) <= PLAQUETTE_TOLERANCE:
                raise FormatError(
                    f"{path}: the {section.group} plaquette in the header is {stated!r}, "
                    f"but the links give {header!r}"
                )
            try:
                corner.check()
            except WrongBoundaries as fault:
                raise FormatError(f"{path}: {fault}") from fault
            landmarks = landmarks or corner.landmarks
    size = layout.file_size(lattice, groups)
    return FieldSummary(stream.sha256, size, true.get(SU3), true.get(U1), landmarks)


def read(path: Path, lattice: Lattice, groups: Groups, sha256: str | None = None) -> GaugeField:
    """The true field. The checksum, if given, is compared with the very bytes that were read."""
    with layout.open_export(path, lattice, groups) as stream:
        fields = {s: joined(lattice.size, s, stream.true_slices(s)) for s in layout.sections(groups)}
    if sha256 is not None:
        require_checksum(path, stream.sha256, sha256)
    return GaugeField(lattice, fields.get(SU3), fields.get(U1))


def joined(size: tuple[int, ...], section: Section, slices: Iterable[Links]) -> Links:
    """In the shape that a `GaugeField` holds."""
    links = np.empty((*size, 4, *section.link_shape), section.dtype)
    for time, time_slice in enumerate(slices):
        links[time] = time_slice
    return links.reshape(-1, 4, *section.link_shape)


def require_checksum(path: Path, found: str, registered: str) -> None:
    if found != registered:
        raise FormatError(
            f"{path}: the file has changed since it was registered: its SHA-256 is {found}, not {registered}"
        )


def write(path: Path, field: GaugeField) -> None:
    write_slices(path, field.lattice, field.groups, lambda section, t: links_of(field, section)[t].copy())


def write_slices(
    path: Path, lattice: Lattice, groups: Groups, true_slice: Callable[[Section, int], Links]
) -> None:
    """Asks for the time slices of each section in turn, and overwrites what it is given."""
    with atomic_write(path) as file:
        file.write(layout.EXTENTS.pack(*lattice.size))
        for section in layout.sections(groups):
            write_section(file, lattice, (true_slice(section, time) for time in range(lattice.size[0])))


def write_section(file: BinaryIO, lattice: Lattice, true_slices: Iterable[Links]) -> Plaquettes:
    """The entries of the first slice hold links of the last. So they are written last, with the plaquette."""
    start, opening = file.tell(), []

    def written() -> Iterator[Links]:
        slices = layout.mirrored(true_slices, lattice.cstar)
        yield (first := (earlier := next(slices)))
        file.seek(layout.PLAQUETTE.size + first.nbytes, os.SEEK_CUR)
        for time, links in enumerate(slices, 1):
            file.write(layout.pack_slice(links, earlier, time).data)
            yield (earlier := links)
        opening.append(layout.pack_slice(first, earlier, 0))

    found = plaquettes(lattice, written())
    file.seek(start)
    file.writelines((layout.PLAQUETTE.pack(found.header), opening[0].data))
    file.seek(0, os.SEEK_END)
    return found


def links_of(field: GaugeField, section: Section) -> Links:
    links = field.su3 if section is SU3 else field.u1
    assert links is not None
    return links.reshape(*field.part.size, 4, *section.link_shape)


def _checked_slices(stream: ExportStream, section: Section) -> Iterator[Links]:
    for time, links in enumerate(stream.slices(section)):
        off = distances(section, links)
        require_within(UNITARITY_TOLERANCE, stream.path, stream.lattice, section, time, links, off)
        yield links
