"""Random numbers that depend on a key and the global site, never on who asks or in which order."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np

from cstardb_compute.arrays import RealArray

_WORDS_PER_COUNTER = 4


@dataclass(frozen=True)
class Noise:
    key: tuple[str | int | float, ...]

    def child(self, *parts: str | int | float) -> "Noise":
        """An independent stream."""
        return Noise((*self.key, *parts))

    def uniform(self, sites: range, per_site: int) -> RealArray:
        """Numbers in (0, 1), with the shape (site, per_site), for consecutive sites."""
        counters = -(-per_site // _WORDS_PER_COUNTER)
        key = int.from_bytes(hashlib.sha256(json.dumps(self.key).encode()).digest()[:16], "little")
        generator = np.random.Philox(key=key, counter=sites.start * counters)
        words = generator.random_raw((len(sites), counters * _WORDS_PER_COUNTER))[:, :per_site]
        return ((words >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal(self, sites: range, per_site: int) -> RealArray:
        """Gaussian numbers of variance 1. `per_site` must be even."""
        # Box-Muller uses a fixed number of draws; numpy's own method does not, so it cannot skip to a site.
        uniform = self.uniform(sites, per_site)
        radius, angle = np.sqrt(-2 * np.log(uniform[:, 0::2])), 2 * np.pi * uniform[:, 1::2]
        return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
