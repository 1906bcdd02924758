"""The two plaquettes of an exported field, summed one time slice at a time.

The header's treats space as periodic even under C*, and is 3 for a unit SU(3) field. The true one
respects the boundaries and is 1 for a unit field.
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from cstardb_compute.formats.export_stream import Links, swap_mirror_links
from cstardb_compute.gauge.field import as_matrices
from cstardb_compute.gauge.paths import ELECTRIC, MAGNETIC, plaquettes_in, summed_real_trace
from cstardb_compute.schema.physics import Lattice


class Plaquettes(NamedTuple):
    header: float
    true: float


def plaquettes(lattice: Lattice, slices: Iterable[Links]) -> Plaquettes:
    """`slices` are in the file's periodic form. Only three are held at a time."""
    time_extent = lattice.size[0]
    is_open, is_fixed = lattice.time_boundary == "open", lattice.time_boundary in ("SF", "open-SF")
    remaining = iter(slices)
    first = earlier = next(remaining)
    per_slice = 6 * lattice.volume // time_extent
    colours = 3 if np.iscomplexobj(first) else 1
    # The spatial plaquettes of the fixed links are all trivial.
    header, true = [is_fixed * colours * per_slice / 2], [is_fixed * colours * per_slice / 4]
    for time, later in enumerate(chain(remaining, [_final_slice(lattice, first) if is_fixed else first])):
        pair = np.stack([earlier, later])
        has_time_links = not (is_open and time == time_extent - 1)
        spatial, temporal = _sums(lattice, pair, cstar=0)
        header += [spatial, temporal * has_time_links]
        if lattice.cstar:
            for offset in (0, 1):
                swap_mirror_links(pair[offset], time + offset, lattice.cstar)
            spatial, temporal = _sums(lattice, pair, lattice.cstar)
        on_boundary = (time == 0 and (is_open or is_fixed)) or not has_time_links
        true += [spatial / 2 if on_boundary else spatial, temporal * has_time_links]
        earlier = later
    return Plaquettes(
        math.fsum(header) / (per_slice * time_extent),
        math.fsum(true) / (per_slice * (time_extent - is_open) * colours),
    )


def _final_slice(lattice: Lattice, like: Links) -> Links:
    links, (first, second) = np.zeros_like(like), lattice.final_links.su3
    for k in (1, 2, 3):
        if np.iscomplexobj(like):
            links[:, :, :, k] = np.diag(
                np.exp(1j * np.array([first, second, -first - second]) / lattice.size[k])
            )
        else:
            links[:, :, :, k] = lattice.final_links.u1 / lattice.size[k]
    return links


def _sums(lattice: Lattice, pair: Links, cstar: int) -> tuple[float, float]:
    """Σ Re tr of the spatial and of the time-like plaquettes based on the first of two slices."""
    slab = Lattice((2, *lattice.size[1:]), cstar)
    links = pair.reshape(-1, 4, 3, 3) if np.iscomplexobj(pair) else as_matrices(pair.reshape(-1, 4))
    sites = np.arange(slab.volume // 2, dtype=np.int32)
    temporal, spatial = (
        summed_real_trace(plaquettes_in(p)(slab, links, sites)) for p in (ELECTRIC, MAGNETIC)
    )
    return spatial, temporal
