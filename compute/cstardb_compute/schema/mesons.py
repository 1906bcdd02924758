"""What a job for meson correlators is asked, and what it answers."""

from typing import Literal

import msgspec

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import DiracParameters, Record

Dressing = Literal["coulomb", "string"]

PART = "propagators"
"""The name under which the time for the sources is kept."""


class Valence(Record, frozen=True):
    name: str
    dirac: DiracParameters
    kappa: float


class Batch(Record, frozen=True):
    """Sources at one time, or at random times if that is None."""

    time: int | None
    numbers: tuple[int, int]
    """The first source number and the one after the last. Each time counts its own."""


class Addition(Record, frozen=True):
    """The sources that one correlator lacks."""

    pair: tuple[str, str]
    channel: str
    batches: tuple[Batch, ...]
    is_mixed: bool
    """Whether the correlator will have sources at both fixed and random times."""
    extends: int | None
    """The catalogue's id of the correlator that holds the earlier sources."""


class MesonRequest(Record, frozen=True, omit_defaults=True):
    max_iterations: int
    quarks: tuple[Valence, ...]
    pairs: tuple[tuple[str, str], ...]
    dressing: Dressing
    sources: int
    source_time: int | None
    """None for a random time with each source."""
    additions: tuple[Addition, ...] = ()
    """If there are any, they take the place of `sources` and `source_time`."""

    @property
    def wanted(self) -> tuple[Addition, ...]:
        """The sources to compute for each correlator, in either form of the request."""
        batches = (Batch(self.source_time, (0, self.sources)),)
        return self.additions or tuple(
            Addition(pair, channel, batches, False, None) for pair in self.pairs for channel in CHANNELS
        )


class Correlators(Record, frozen=True):
    """By the distance in time from the source."""

    P: tuple[float, ...]
    A0: tuple[float, ...]


CHANNELS = Correlators.__struct_fields__


class MesonOutput(Record, frozen=True):
    pairs: tuple[Correlators, ...]
    """In the order of the request. Each is the mean over the sources that were asked for it, or 0 without any."""


def peak_bytes(size: Footprint, request: object) -> float:
    quarks = msgspec.convert(request, MesonRequest).quarks
    operators = len({quark.dirac for quark in quarks}) * (size.mixed_dirac + size.coarse_space)
    solving = (
        len(quarks) * (1.5 * size.even_odd + size.spinor + size.cycle) + 8 * size.spinor + size.multigrid
    )
    return size.gauge_field + operators + max(size.gauge_halo, solving)
