"""Reads and writes an export file whose field is split over a team.

The file holds the eight links around each odd site. The entries of a part's sites therefore read like the
file of a small periodic lattice, but for the links that seem to close it: they belong to the rank behind.
"""

import hashlib
import io
import math
import os
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.errors import FormatError
from cstardb_compute.formats import export
from cstardb_compute.formats.export_stream import (
    EXTENTS,
    PLAQUETTE,
    SU3,
    U1,
    ExportStream,
    Links,
    Section,
    sections,
)
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.gauge.geometry import forward, is_odd
from cstardb_compute.parallel.part import Part
from cstardb_compute.parallel.team import Faces
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Groups, Lattice


class _Share(NamedTuple):
    """What one rank reads of one section."""

    plaquette: bytes
    entries: NDArray[np.uint8]
    """(x0, x1, x2, x3, byte). Two neighbours along L3 share an entry, and each holds half of it."""


def read(path: Path, part: Part, groups: Groups, sha256: str) -> GaugeField:
    """This rank's part of the true field. If any rank finds a fault, all raise the same FormatError.

    No rank reads beyond its part. The bytes then pass through rank 0, a time slice at a time, so the
    checksum is that of what the team really holds, even if the file changes or differs between nodes.
    """
    team = part.team
    if team.size == 1:
        return export.read(path, part.lattice, groups, sha256)
    try:
        shares, fault = _read_shares(path, part, groups), None
    except FormatError as error:
        shares, fault = {}, str(error)
    if fault := next(filter(None, team.from_all(fault)), None):
        raise FormatError(fault)
    export.require_checksum(path, _checksum(part, list(shares.values())), sha256)
    su3, u1 = (
        _links(path, part, s, io.BytesIO(shares.pop(s).entries.data)) if s in shares else None
        for s in (SU3, U1)
    )
    return GaugeField(part.lattice, su3, u1, team)


def write(path: Path, field: GaugeField) -> FieldSummary:
    """Rank 0 writes the file and checks it, and holds only a few time slices of the others' parts."""
    part, summary = field.part, None

    def true_slice(section: Section, time: int) -> Links:
        return _time_slice(part, export.links_of(field, section), time)

    if part.team.rank == 0:
        export.write_slices(path, field.lattice, field.groups, true_slice)
        summary = export.inspect(path, field.lattice, field.groups)
    else:
        for section in sections(field.groups):
            for time in range(field.lattice.size[0]):
                true_slice(section, time)
    return cast(FieldSummary, part.team.from_all(summary)[0])


def _read_shares(path: Path, part: Part, groups: Groups) -> dict[Section, _Share]:
    # Sites lie together in the file from the last split direction on.
    run = math.prod(part.size[max(1, *part.team.directions) :])
    first_sites, shares, start = part.global_sites()[::run].tolist(), {}, EXTENTS.size
    try:
        # Unbuffered, since a buffer would fill with the parts of other ranks.
        with path.open("rb", buffering=0) as file:
            ExportStream(path, file, part.lattice).check_geometry(groups)
            for section in sections(groups):
                site_bytes = 4 * section.link_bytes
                plaquette = os.pread(file.fileno(), PLAQUETTE.size, start)
                entries, start = np.empty((*part.size, site_bytes), np.uint8), start + PLAQUETTE.size
                for site, row in zip(first_sites, entries.reshape(len(first_sites), -1), strict=True):
                    if os.preadv(file.fileno(), [row.data], start + site * site_bytes) != row.size:
                        raise FormatError(f"{path}: the file was truncated while it was being read")
                shares[section] = _Share(plaquette, entries)
                start += part.lattice.volume * site_bytes
    except OSError as error:
        raise FormatError(f"{path}: cannot be read: {error.strerror}") from None
    return shares


def _checksum(part: Part, shares: list[_Share]) -> str:
    digest = hashlib.sha256(EXTENTS.pack(*part.lattice.size))
    for share in shares:
        digest.update(share.plaquette)
        for time in range(part.lattice.size[0]):
            digest.update(_time_slice(part, share.entries, time).data)
    return part.team.from_all(digest.hexdigest())[0]


def _links(path: Path, part: Part, section: Section, entries: io.BytesIO) -> Links:
    slices = ExportStream(path, entries, Lattice(part.size, cstar=0)).slices(section)
    links = export.joined(part.size, section, slices)
    _fetch_closing_links(part, links.reshape(*part.size, *links.shape[1:]))
    return links


def _fetch_closing_links(part: Part, links: Links) -> None:
    """Mend the links from the even sites of the last layer in each direction."""
    even = ~is_odd(part.size)
    for mu in range(4):
        last = (slice(None),) * mu + (-1,)
        closing = links[last][even[last], mu]
        if mu in part.team.directions:
            faces = Faces(mu, np.stack([closing, closing]), np.empty((2, *closing.shape), closing.dtype))
            part.team.swap([faces])
            closing = faces.incoming[0]
        if part.ends_in_mirror(forward(mu)):
            closing = closing.conj() if np.iscomplexobj(closing) else -closing
        links[last][even[last], mu] = closing


def _time_slice(part: Part, by_site: NDArray[Any], time: int) -> NDArray[Any]:
    """From each rank's (x0, x1, x2, x3, …), one time slice of the whole lattice. Only rank 0 gets it."""
    own = (part.box[1:], by_site[time - part.times.start]) if time in part.times else None
    pieces = part.team.to_first(own)
    whole = np.empty((*part.lattice.size[1:], *by_site.shape[4:]) if pieces else 0, by_site.dtype)
    for box, piece in filter(None, pieces):
        whole[box] = piece
    return whole
