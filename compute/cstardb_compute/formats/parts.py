"""Reads and writes a configuration file whose field is split over a team.

No rank reads links beyond its part. The bytes then pass through rank 0, a time slice at a time, so the checksum is
that of what the team really holds, even if the file changes or differs between nodes.
"""

import math
import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.errors import FileFault, FormatError
from cstardb_compute.formats import field_files
from cstardb_compute.formats.checksums import Sites
from cstardb_compute.formats.field_files import Stream
from cstardb_compute.formats.layout import Format
from cstardb_compute.formats.links import (
    SU3,
    U1,
    Block,
    Links,
    conjugate,
    joined,
    links_of,
    projected,
    sections,
)
from cstardb_compute.formats.openqcd import OpenQcd
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.gauge.geometry import forward, is_odd
from cstardb_compute.parallel.part import Part
from cstardb_compute.parallel.team import Faces, Team
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Groups, Lattice


def read(path: Path, part: Part, groups: Groups, sha256: str) -> GaugeField:
    """This rank's part of the true field. If any rank finds a fault, all raise the same FormatError."""
    team = part.team
    if team.size == 1:
        return field_files.read(path, part.lattice, groups, sha256)
    with ExitStack() as stack:
        with _jointly(team, path):
            stream = stack.enter_context(field_files.opened(path, part.lattice, groups))
            shares = {block: _read_share(stream, block, part) for block in stream.layout.blocks}
        if len(set(team.from_all(stream.layout))) > 1:
            raise FormatError(f"{path}: the file has changed, or differs between nodes")
        with _jointly(team, path):
            found = _sha256(stream, shares, part)
    field_files.require_checksum(path, team.from_all(found)[0], sha256)
    links = {x.section: _links(stream.format, x, shares.pop(x), part) for x in stream.layout.blocks}
    return GaugeField(part.lattice, links.get(SU3), links.get(U1), team)


def write(path: Path, field: GaugeField) -> FieldSummary:
    """Rank 0 writes the file and checks it, and holds only a few time slices of the others' parts."""
    part, summary = field.part, None
    slices = (x for section in sections(field.groups) for x in _gathered(part, links_of(field, section)))
    if part.team.rank == 0:
        field_files.write_slices(path, field.lattice, field.groups, slices)
        summary = field_files.inspect(path, field.lattice, field.groups).summary
    else:
        _exhaust(slices)
    return cast(FieldSummary, part.team.from_all(summary)[0])


@contextmanager
def _jointly(team: Team, path: Path) -> Iterator[None]:
    """A fault of one rank is raised by all."""
    own = None
    try:
        with field_files.reading(path):
            yield
    except FormatError as error:
        own = str(error)
    if fault := next(filter(None, team.from_all(own)), None):
        raise FormatError(fault)


def _read_share(stream: Stream, block: Block, part: Part) -> Sites:
    """The bytes of the part's sites, with the axes of the file and one more for the bytes."""
    axes = stream.format.axes
    size, whole = ([extents[mu] for mu in axes] for extents in (part.size, part.lattice.size))
    box = tuple(part.box[mu] for mu in axes)
    # Sites lie together in the file from the last split direction on.
    run = math.prod(size[max(1, *map(axes.index, part.team.directions)) :])
    first_sites = np.ravel_multi_index(np.ogrid[box], whole).reshape(-1)[::run].tolist()
    share = np.empty((*size, block.site_bytes), np.uint8)
    for site, row in zip(first_sites, share.reshape(len(first_sites), -1), strict=True):
        if os.preadv(stream.file.fileno(), [row.data], block.offset + site * block.site_bytes) != row.size:
            raise FileFault("the file was truncated while it was being read")
    return share


def _sha256(stream: Stream, shares: dict[Block, Sites], part: Part) -> str:
    """Only rank 0 finds it."""
    gathered = {block: _gathered(part, share, stream.format.axes) for block, share in shares.items()}
    try:
        if part.team.rank > 0:
            return ""
        for block, slices in gathered.items():
            stream.pass_over(block, slices)
        return stream.sha256()
    finally:
        # Every rank takes part in each gathering, even after a fault.
        for slices in gathered.values():
            _exhaust(slices)


def _links(format: Format, block: Block, share: Sites, part: Part) -> Links:
    """A share reads like the file of a small periodic lattice."""
    small = replace(format, lattice=Lattice(part.size, cstar=0))
    slices = small.decoded(block, share.reshape(len(share), -1, block.site_bytes))
    links = joined(
        part.size, block.section, projected(block.section, slices) if format.may_be_rounded else slices
    )
    if isinstance(format, OpenQcd):
        _fetch_closing_links(part, links.reshape(*part.size, *links.shape[1:]))
    return links


def _fetch_closing_links(part: Part, links: Links) -> None:
    """openQCD keeps a link with its odd site. So those that seem to close the part belong to the rank behind."""
    even = ~is_odd(part.size)
    for mu in range(4):
        last = (slice(None),) * mu + (-1,)
        closing = links[last][even[last], mu]
        if mu in part.team.directions:
            faces = Faces(mu, np.stack([closing, closing]), np.empty((2, *closing.shape), closing.dtype))
            part.team.swap([faces])
            closing = faces.incoming[0]
        links[last][even[last], mu] = conjugate(closing) if part.ends_in_mirror(forward(mu)) else closing


def _gathered(part: Part, by_site: NDArray[Any], axes: Sequence[int] = range(4)) -> Iterator[NDArray[Any]]:
    """The time slices of the whole lattice, from each rank's array with these first axes. Only rank 0 gets them."""
    box, space = tuple(part.box[mu] for mu in axes[1:]), [part.lattice.size[mu] for mu in axes[1:]]
    for time in range(part.lattice.size[0]):
        pieces = part.team.to_first((box, by_site[time - part.times.start]) if time in part.times else None)
        whole = np.empty((*space, *by_site.shape[4:]) if pieces else 0, by_site.dtype)
        for place, piece in filter(None, pieces):
            whole[place] = piece
        yield whole


def _exhaust(items: Iterator[object]) -> None:
    deque(items, maxlen=0)
