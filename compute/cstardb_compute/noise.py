"""Random numbers that depend on a key and the global site, never on who asks or in which order."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cstardb_compute.arrays import IndexArray, RealArray

Sites = range | IndexArray
"""Numbers of sites in the whole lattice, ascending."""

_WORDS_PER_COUNTER = 4


@dataclass(frozen=True)
class Noise:
    key: tuple[str | int | float, ...]

    def child(self, *parts: str | int | float) -> "Noise":
        """An independent stream."""
        return Noise((*self.key, *parts))

    def uniform(self, sites: Sites, per_site: int) -> RealArray:
        """Numbers in (0, 1), with the shape (site, per_site)."""
        counters = -(-per_site // _WORDS_PER_COUNTER)
        key = int.from_bytes(hashlib.sha256(json.dumps(self.key).encode()).digest()[:16], "little")
        generator, position, pieces = np.random.Philox(key=key), 0, []
        for run in _runs(sites):
            generator.advance((run.start - position) * counters)
            pieces.append(generator.random_raw((len(run), counters * _WORDS_PER_COUNTER))[:, :per_site])
            position = run.stop
        words: NDArray[np.uint64] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return ((words >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal(self, sites: Sites, per_site: int, rows: IndexArray | None = None) -> RealArray:
        """Gaussian numbers of variance 1, for all the sites or for those in `rows`. `per_site` must be even."""
        # Box-Muller uses a fixed number of draws; numpy's own method does not, so it cannot skip to a site.
        uniform = self.uniform(sites, per_site)[slice(None) if rows is None else rows]
        radius, angle = np.sqrt(-2 * np.log(uniform[:, 0::2])), 2 * np.pi * uniform[:, 1::2]
        return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], axis=1)


def _runs(sites: Sites) -> list[range]:
    """The stretches of consecutive sites."""
    if isinstance(sites, range):
        return [sites]
    breaks = np.flatnonzero(np.diff(sites) != 1)
    firsts, lasts = sites[[0, *(breaks + 1)]].tolist(), sites[[*breaks, -1]].tolist()
    return [range(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]
