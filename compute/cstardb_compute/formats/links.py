"""Links in a file: their groups and forms, the check that they lie in their group, and the projection onto it."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.arrays import RealArray
from cstardb_compute.errors import FileFault
from cstardb_compute.gauge.field import GaugeField, project_to_su3
from cstardb_compute.gauge.geometry import is_odd
from cstardb_compute.schema.physics import Groups, Lattice

Links = NDArray[Any]
"""Links of either group, with the leading axes (x0 where there is one, x1, x2, x3, μ)."""


class Section(NamedTuple):
    """The part of a file that belongs to one gauge group."""

    group: str
    dtype: str
    link_shape: tuple[int, ...]


SU3 = Section("SU(3)", "<c16", (3, 3))
U1 = Section("U(1)", "<f8", ())


class Block(NamedTuple):
    """The links of one group in a file, and what the file states of them."""

    section: Section
    offset: int
    precision: int
    rows: int = 3
    byte_order: str = ">"
    checksum: tuple[int, ...] | None = None
    plaquettes: tuple[str, ...] = ()
    """As they are spelled, since the digits tell how exact they are."""
    link_traces: tuple[str, ...] = ()

    @property
    def site_bytes(self) -> int:
        return 4 * (6 * self.rows if self.section is SU3 else 1) * self.precision // 8

    @property
    def dtype(self) -> str:
        kind = f"c{self.precision // 4}" if self.section is SU3 else f"f{self.precision // 8}"
        return self.byte_order + kind


UNITARITY_TOLERANCE = 1e-10
"""Far above the rounding of double precision. Links within it keep every bit."""

PROJECTION_BOUND = 1e-5
"""Files in single precision come within 2e-6. So do some that were widened to 64 bits, and say nothing of it."""

_LINKS_AT_ONCE = 2048


def sections(groups: Groups) -> list[Section]:
    return [section for section, is_there in ((SU3, groups.su3), (U1, groups.u1)) if is_there]


def links_of(field: GaugeField, section: Section) -> Links:
    """A view with an axis for each direction."""
    links = field.su3 if section is SU3 else field.u1
    assert links is not None
    return links.reshape(*field.part.size, 4, *section.link_shape)


def joined(size: tuple[int, ...], section: Section, slices: Iterable[Links]) -> Links:
    """In the shape that a `GaugeField` holds."""
    links = np.empty((*size, 4, *section.link_shape), section.dtype)
    for time, time_slice in enumerate(slices):
        links[time] = time_slice
    return links.reshape(-1, 4, *section.link_shape)


def conjugate(links: Links) -> Links:
    """Of matrices or of angles."""
    return links.conj() if np.iscomplexobj(links) else -links


def mirrored(slices: Iterable[Links], cstar: int) -> Iterator[Links]:
    """Converts each time slice in place between the periodic form of openQ*D and the true field, either way.

    That form has the links from an even site across a C* boundary as the odd site sees them: mirrored.
    """
    for time, links in enumerate(slices):
        even = ~is_odd(links.shape[:3]) ^ bool(time % 2)
        for k in range(1, cstar + 1):
            crossing = even & (np.indices(even.shape, sparse=True)[k - 1] == even.shape[k - 1] - 1)
            links[crossing, k] = conjugate(links[crossing, k])
        yield links


def link_trace(links: Links) -> float:
    """The mean of Re tr U/3."""
    return float(np.mean([links[..., n, n].real.mean() for n in range(3)]))


def distances(section: Section, links: Links) -> RealArray:
    """For each link, in one row. An angle has 0, or NaN if it is not finite.

    A matrix has the largest error in these: two orthonormal rows, and a third that is their conjugated cross product.
    """
    if section is not SU3:
        return np.where(np.isfinite(links), 0.0, np.nan).reshape(-1)
    squared = np.empty(links.size // 9)
    for block, matrices in _in_blocks(links):
        a, b, c = np.moveaxis(matrices, 0, -1).copy()
        with np.errstate(all="ignore"):
            defects = [(x.conj() * y).sum(axis=0) - (x is y) for x, y in ((a, a), (b, b), (a, b))]
            defects += [x - y.conj() for x, y in zip(_cross(a, b), c, strict=True)]
            squared[block] = reduce(np.maximum, ((x.conj() * x).real for x in defects))
    return np.sqrt(squared)


def require_within(
    bound: float, lattice: Lattice, section: Section, time: int, links: Links, off: RealArray
) -> float:
    """For one time slice, and the `distances` of its links. Gives the largest."""
    by_link = links.reshape(-1, *section.link_shape)
    if is_cut := lattice.time_boundary == "open" and time == lattice.size[0] - 1:
        off = off.copy()
        largest = np.abs(by_link[0::4]).reshape(len(by_link) // 4, -1).max(axis=1)
        off[0::4] = np.where(largest <= UNITARITY_TOLERANCE, 0, np.inf)
    if (faulty := np.flatnonzero(~(off <= bound))).size:
        *position, mu = map(int, np.unravel_index(faulty[0], links.shape[:4]))
        cause = _fault(by_link[faulty[0]], off[faulty[0]], mu, must_vanish=is_cut and mu == 0)
        raise FileFault(f"the {section.group} link at site {(time, *position)} in direction {mu} {cause}")
    return float(off.max())


def add_third_rows(links: Links) -> None:
    for _, matrices in _in_blocks(links):
        with np.errstate(all="ignore"):
            matrices[:, 2] = np.transpose(_cross(*np.moveaxis(matrices[:, :2], 0, -1).copy())).conj()


def projected(section: Section, slices: Iterable[Links]) -> Iterator[Links]:
    for links in slices:
        if section is SU3:
            project_rounded(links, distances(section, links))
        yield links


def project_rounded(links: Links, off: RealArray) -> None:
    """Each link is judged alone, so a split lattice gets the same field. Only its first two rows count."""
    for block, matrices in _in_blocks(links):
        is_rounded = (off[block] > UNITARITY_TOLERANCE) & (off[block] <= PROJECTION_BOUND)
        if is_rounded.any():
            with np.errstate(all="ignore"):
                # With the links along the fastest axis, numpy works on long rows.
                on_group = project_to_su3(np.asfortranarray(matrices))
            np.copyto(matrices, on_group, where=is_rounded[:, None, None])


def _in_blocks(links: Links) -> Iterator[tuple[slice, Links]]:
    """Views of as many as stay in the cache."""
    by_link = links.reshape(-1, 3, 3)
    for start in range(0, len(by_link), _LINKS_AT_ONCE):
        yield (block := slice(start, start + _LINKS_AT_ONCE)), by_link[block]


def _cross(a: Links, b: Links) -> list[Links]:
    return [a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))]


def _fault(link: Links, distance: float, mu: int, must_vanish: bool) -> str:
    if not np.isfinite(link).all():
        return "is not finite"
    if must_vanish:
        return "is not zero, as open time boundaries require"
    if not link.any():
        return "is zero, not unitary; has the field open time boundaries?"
    if distances(SU3, -link)[0] <= PROJECTION_BOUND:
        sign = (
            "the phases of staggered quarks" if mu else "the minus sign of the quarks' antiperiodic boundary"
        )
        return f"has determinant −1: the links carry {sign}. Write the field without that"
    return f"is not unitary with determinant 1: it is off by {distance:.1e}"
