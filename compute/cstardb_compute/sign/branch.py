"""Whether one eigenvalue passes through zero between two masses."""

import numpy as np

from cstardb_compute.schema.sign import Mode

# Over a shorter interval than this, only the signs at the ends count.
SHORTEST_STEP = 1e-7


def crossings_between(m1: float, start: Mode, m2: float, end: Mode) -> list[float] | None:
    """The masses of its zeros, or None if the ends are too far apart to rule out a hidden pair of them."""
    width = m2 - m1
    chord = (end.value - start.value) / width
    bend = max(abs(start.chirality - chord), abs(end.chirality - chord))
    is_plain = bend < 0.6 * abs(chord) or width < SHORTEST_STEP
    if (start.value < 0) != (end.value < 0):
        return [m1 + width * _zero_of_cubic(start, end, width)] if is_plain else None
    distances = abs(start.value), abs(end.value)
    # The tangents meet at most bend·width/2 from the chord.
    return [] if is_plain or sum(distances) > width or min(distances) > bend * width else None


def _zero_of_cubic(start: Mode, end: Mode, width: float) -> float:
    """Where in [0, 1] the cubic through both values with both slopes vanishes."""
    rise, first, last = end.value - start.value, start.chirality * width, end.chirality * width
    roots = np.roots([first + last - 2 * rise, 3 * rise - 2 * first - last, first, start.value])
    nearest = min(roots, key=lambda root: abs(root + start.value / rise))
    return float(np.clip(nearest.real, 1e-9, 1 - 1e-9))
