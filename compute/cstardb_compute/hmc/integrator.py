"""Nested symplectic integrators of Omelyan, Mryglod and Folk (Comput. Phys. Commun. 151, 272).

A step alternates kicks, which change the momenta, with drifts. A drift is an integration on the next
level, and on the last one a move of the links.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cstardb_compute.schema.generate import Integrator


@dataclass(frozen=True)
class Scheme:
    order: int
    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    """One between each two kicks."""


_LAMBDA = 0.1931833275037836
_KICKS = (0.08398315262876693, 0.6822365335719091)
_DRIFTS = (0.2539785108410595, -0.03230286765269967)

SCHEMES: dict[Integrator, Scheme] = {
    "omf2": Scheme(2, (_LAMBDA, 1 - 2 * _LAMBDA, _LAMBDA), (0.5, 0.5)),
    "omf4": Scheme(
        4,
        (*_KICKS, 0.5 - sum(_KICKS), 0.5 - sum(_KICKS), *_KICKS[::-1]),
        (*_DRIFTS, 1 - 2 * sum(_DRIFTS), *_DRIFTS[::-1]),
    ),
}


def schedule(scheme: Scheme, steps: Sequence[int], length: float) -> Iterator[tuple[dict[int, float], float]]:
    """Kicks by level, and the move of the links after them, which at the end is 0.

    `steps` is the number of steps on each level, from the outermost. Kicks that meet are merged.
    """
    kicks: dict[int, float] = {}
    for level, time in _operations(scheme, steps, length, 0):
        if level < len(steps):
            kicks[level] = kicks.get(level, 0.0) + time
        else:
            yield kicks, time
            kicks = {}
    yield kicks, 0.0


def _operations(
    scheme: Scheme, steps: Sequence[int], length: float, level: int
) -> Iterator[tuple[int, float]]:
    if level == len(steps):
        yield level, length
        return
    step = length / steps[level]
    for _ in range(steps[level]):
        yield level, scheme.kicks[0] * step
        for drift, kick in zip(scheme.drifts, scheme.kicks[1:], strict=True):
            yield from _operations(scheme, steps, drift * step, level + 1)
            yield level, kick * step
