"""What a job for meson correlators is asked, and what it answers."""

from typing import Literal

import msgspec

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import DiracParameters, Record

Dressing = Literal["coulomb", "string"]


class Valence(Record, frozen=True):
    name: str
    dirac: DiracParameters
    kappa: float


class MesonRequest(Record, frozen=True):
    max_iterations: int
    quarks: tuple[Valence, ...]
    pairs: tuple[tuple[str, str], ...]
    dressing: Dressing
    sources: int
    source_time: int | None
    """None for a random time with each source."""


class Correlators(Record, frozen=True):
    """By the distance in time from the source."""

    P: tuple[float, ...]
    A0: tuple[float, ...]


class MesonOutput(Record, frozen=True):
    pairs: tuple[Correlators, ...]
    """In the order of the request."""


def peak_bytes(size: Footprint, request: object) -> float:
    quarks = msgspec.convert(request, MesonRequest).quarks
    operators = len({quark.dirac for quark in quarks}) * size.mixed_dirac
    solving = len(quarks) * (1.5 * size.even_odd + size.spinor) + 8 * size.spinor
    return size.gauge_field + operators + max(size.gauge_halo, solving)
