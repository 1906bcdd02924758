"""Check, read and write gauge configurations in openQ*D's export format."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from cstardb_compute.errors import FormatError
from cstardb_compute.formats import export_stream as layout
from cstardb_compute.formats.atomic import atomic_write
from cstardb_compute.formats.export_plaquettes import plaquettes
from cstardb_compute.formats.export_stream import SU3, U1, ExportStream, Links, Section
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Groups, Lattice

# Far above the rounding of any writer, and far below the effect of one wrong link on 64×32³.
PLAQUETTE_TOLERANCE = 1e-11
UNITARITY_TOLERANCE = 1e-10

_LINKS_AT_ONCE = 2048


def inspect(path: Path, lattice: Lattice, groups: Groups) -> FieldSummary:
    """Check every link and the header plaquettes in one pass, holding only a few time slices."""
    true: dict[Section, float] = {}
    with layout.open_export(path, lattice, groups) as stream:
        for section in layout.sections(groups):
            stated = stream.plaquette()
            header, true[section] = plaquettes(lattice, _checked_slices(stream, section))
            if not abs(stated - header) <= PLAQUETTE_TOLERANCE:
                raise FormatError(
                    f"{path}: the {section.group} plaquette in the header is {stated!r}, "
                    f"but the links give {header!r}"
                )
    return FieldSummary(stream.sha256, layout.file_size(lattice, groups), true.get(SU3), true.get(U1))


def read(path: Path, lattice: Lattice, groups: Groups, sha256: str | None = None) -> GaugeField:
    """The true field. The checksum, if given, is compared with the very bytes that were read."""
    fields: dict[Section, Links] = {}
    with layout.open_export(path, lattice, groups) as stream:
        for section in layout.sections(groups):
            stream.plaquette()
            links = np.empty((*lattice.size, 4, *section.link_shape), section.dtype)
            for time, time_slice in enumerate(stream.slices(section)):
                layout.swap_mirror_links(time_slice, time, lattice.cstar)
                links[time] = time_slice
            fields[section] = links.reshape(-1, 4, *section.link_shape)
    if sha256 is not None:
        require_checksum(path, stream.sha256, sha256)
    return GaugeField(lattice, fields.get(SU3), fields.get(U1))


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
    """Asks for the time slices of each section in `slice_order`, and overwrites what it is given."""

    def written(section: Section) -> Iterator[Links]:
        last, *times = slice_order(lattice)
        # Time links have no mirror form, so the slice before serves in either.
        earlier = true_slice(section, last)
        for time in times:
            links = true_slice(section, time)
            layout.swap_mirror_links(links, time, lattice.cstar)
            file.write(layout.pack_slice(links, earlier, time).astype(section.dtype).tobytes())
            yield (earlier := links)

    with atomic_write(path) as file:
        file.write(layout.EXTENTS.pack(*lattice.size))
        for section in layout.sections(groups):
            header = file.tell()
            file.write(bytes(layout.PLAQUETTE.size))
            plaquette = plaquettes(lattice, written(section)).header
            file.seek(header)
            file.write(layout.PLAQUETTE.pack(plaquette))
            file.seek(0, os.SEEK_END)


def slice_order(lattice: Lattice) -> list[int]:
    """The entries of the first time slice hold links of the last."""
    return [lattice.size[0] - 1, *range(lattice.size[0])]


def links_of(field: GaugeField, section: Section) -> Links:
    links = field.su3 if section is SU3 else field.u1
    assert links is not None
    return links.reshape(*field.part.size, 4, *section.link_shape)


def _checked_slices(stream: ExportStream, section: Section) -> Iterator[Links]:
    lattice = stream.lattice
    for time, links in enumerate(stream.slices(section)):
        by_link = links.reshape(-1, *section.link_shape)
        defects = _su3_defects(by_link) if section is SU3 else np.where(np.isfinite(by_link), 0.0, np.nan)
        is_cut = lattice.time_boundary == "open" and time == lattice.size[0] - 1
        if is_cut:
            defects[0::4] = np.abs(by_link[0::4]).reshape(len(by_link) // 4, -1).max(axis=1)
        if (faulty := np.flatnonzero(~(defects <= UNITARITY_TOLERANCE))).size:
            *position, mu = map(int, np.unravel_index(faulty[0], links.shape[:4]))
            cause = _fault(by_link[faulty[0]], defects[faulty[0]], must_vanish=is_cut and mu == 0)
            raise FormatError(
                f"{stream.path}: the {section.group} link at site {(time, *position)} in direction {mu} {cause}"
            )
        yield links


def _su3_defects(links: Links) -> Links:
    """Zero exactly for SU(3): two orthonormal rows, and a third that is their conjugated cross product."""
    squared = np.empty(len(links))
    for start in range(0, len(links), _LINKS_AT_ONCE):
        block = slice(start, start + _LINKS_AT_ONCE)
        a, b, c = np.moveaxis(links[block], 0, -1).copy()
        with np.errstate(all="ignore"):
            defects = [(x.conj() * y).sum(axis=0) - (x is y) for x, y in ((a, a), (b, b), (a, b))]
            defects += [
                a[j] * b[k] - a[k] * b[j] - c[i].conj() for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
            ]
            squared[block] = sum((x.conj() * x).real for x in defects)
    return np.sqrt(squared)


def _fault(link: Links, defect: float, must_vanish: bool) -> str:
    if not np.isfinite(link).all():
        return "is not finite"
    if must_vanish:
        return "is not zero, as open time boundaries require"
    if not link.any():
        return "is zero, not unitary; has the field open time boundaries?"
    return f"is not unitary with determinant 1: it is off by {defect:.1e}"
