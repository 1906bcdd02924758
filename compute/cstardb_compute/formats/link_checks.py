"""Finds links that are not in their group, and projects those that rounding has moved off SU(3)."""

from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.errors import FormatError
from cstardb_compute.formats.export_stream import SU3, Links, Section
from cstardb_compute.gauge.field import project_to_su3
from cstardb_compute.schema.physics import Lattice

UNITARITY_TOLERANCE = 1e-10
"""Far above the rounding of double precision. Links within it keep every bit."""

PROJECTION_BOUND = 1e-5
"""Files in single precision come within 2e-6. So do some that were widened to 64 bits, and say nothing of it."""

_LINKS_AT_ONCE = 2048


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
    bound: float, path: Path, lattice: Lattice, section: Section, time: int, links: Links, off: RealArray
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
        raise FormatError(
            f"{path}: the {section.group} link at site {(time, *position)} in direction {mu} {cause}"
        )
    return float(off.max())


def add_third_rows(links: Links) -> None:
    for _, matrices in _in_blocks(links):
        with np.errstate(all="ignore"):
            matrices[:, 2] = np.transpose(_cross(*np.moveaxis(matrices[:, :2], 0, -1).copy())).conj()


def project_rounded(links: Links, off: RealArray) -> None:
    """Each link is judged alone, so a split lattice gets the same field. Only its first two rows count."""
    for block, matrices in _in_blocks(links):
        is_rounded = (off[block] > UNITARITY_TOLERANCE) & (off[block] <= PROJECTION_BOUND)
        if is_rounded.any():
            with np.errstate(all="ignore"):
                # With the links along the fastest axis, numpy works on long rows.
                projected = project_to_su3(np.asfortranarray(matrices))
            np.copyto(matrices, projected, where=is_rounded[:, None, None])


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
