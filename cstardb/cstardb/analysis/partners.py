"""Finds the imported correlators that are partners of a splitting, such as the proton and the neutron.

Partners decay alike and share most of their noise. The data tell that, and not the formula that asks for a mass.
So a mass is one number, however it is spelled and whatever is done with it.
"""

from collections.abc import Mapping

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from cstardb.analysis.statistics.quantity import Values

GLANCE = 48
"""The number of configurations that suffice to tell."""

_LEAST_CORRELATION = 0.5
# Relative, of the effective masses.
_LARGEST_SPLITTING = 0.3
# A shared window suits the worst of them, and each must be read in full.
_MOST_PARTNERS = 6


def partners_of(name: str, tables: Mapping[str, Values], last_signal: int) -> list[str]:
    """The tables are [configuration][time] on the same few configurations, and NaN where one was not measured."""
    first = max(1, last_signal // 4, int((tables[name][0] != 0).argmax()) if name in tables else 0)
    times = slice(first, max(first + 1, last_signal // 2) + 1)
    traits = {key: own for key, table in sorted(tables.items()) if (own := _traits(table[:, times]))}
    if name not in traits or len(traits) == 1:
        return []
    decays, noises = map(np.array, zip(*traits.values(), strict=True))
    distances = np.maximum(
        np.abs(decays - decays[:, None]) / np.maximum(decays, decays[:, None]) / _LARGEST_SPLITTING,
        (1 - noises @ noises.T) / (1 - _LEAST_CORRELATION),
    )
    # The closest join first, so each member of a group finds the same group.
    groups, found = [[key] for key in traits], [name]
    for one, other, distance, size in linkage(squareform(distances.clip(0), checks=False), "complete"):
        groups.append(groups[int(one)] + groups[int(other)])
        if name in groups[-1] and distance < 1 and size <= _MOST_PARTNERS:
            found = groups[-1]
    return [key for key in found if key != name]


def _traits(table: Values) -> tuple[float, Values] | None:
    """How far the logarithm falls, and the direction of the relative fluctuations. None without either."""
    means = np.nanmean(table, axis=0)
    if not (means * means[0] > 0).all() or not means[0] / means[-1] > 1:
        return None
    noise = np.nan_to_num(table / means - 1).ravel()
    return (float(np.log(means[0] / means[-1])), noise / norm) if (norm := np.linalg.norm(noise)) else None
