"""What a gradient flow job is asked, and what it answers."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, pairwise
from statistics import fmean
from typing import Literal, NamedTuple

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import Lattice, Record

Group = Literal["su3", "u1"]

_REFERENCE_VALUE = 0.3
# A job sees one configuration, but its flow has to pass the crossings of the whole ensemble.
_OWN_MARGIN = 1.5


class FlowRequest(Record, frozen=True, omit_defaults=True):
    groups: tuple[Group, ...]
    invqel: float | None
    step: float
    every: int
    """Steps from one measurement to the next."""
    measurements: int
    """After the one at t = 0."""
    most_measurements: int | None = None
    """If given, the flow goes on beyond `measurements` until it is safely past t0 and w0², but no further than this."""

    def goes_on(self, e_clover: Sequence[float]) -> bool:
        """Whether an SU(3) flow with these action densities so far needs another measurement."""
        done, interval = len(e_clover) - 1, self.step * self.every
        if done < self.measurements:
            return True
        if done >= (self.most_measurements or 0):
            return False
        later = crossings(interval, [Curve(e_clover)]).later
        return later is None or done * interval < _OWN_MARGIN * later


def flow_time(step: float, steps: int) -> float:
    """Rounded, so that 3 × 0.2 is found as 0.6, and equal times of different flows are equal."""
    return round(step * steps, 12)


def bulk_mean(lattice: Lattice, by_slice: Sequence[float]) -> float:
    """The density from which t0 and w0 follow."""
    return fmean(by_slice[time] for time in lattice.bulk_times)


class Curve(NamedTuple):
    """The mean action density of some equally long flows, at each measurement."""

    e_clover: Sequence[float]
    flows: int = 1


class Crossings(NamedTuple):
    """The flow times at which t²E and t·d(t²E)/dt reach 0.3, or None if they do not."""

    t0: float | None
    w0_squared: float | None

    @property
    def later(self) -> float | None:
        return None if self.t0 is None or self.w0_squared is None else max(self.t0, self.w0_squared)

    def missed_by(self, end: float) -> str:
        """In words, the scales that a flow up to this time does not give. Empty if it gives both."""
        return " and ".join(name for name, t in zip(("t0", "w0"), self, strict=True) if t is None or t > end)


def crossings(interval: float, curves: Sequence[Curve]) -> Crossings:
    """A linear estimate, for planning. At each time it averages the flows that get that far."""
    values = [[(n * interval) ** 2 * e for n, e in enumerate(curve.e_clover)] for curve in curves]
    # Before the average, which jumps where a flow ends. Each slope lies midway between two measurements.
    slopes = [[(n + 0.5) * (b - a) for n, (a, b) in enumerate(pairwise(own))] for own in values]
    weights = [curve.flows for curve in curves]
    return Crossings(
        _first_crossing(count(0, interval), _means(values, weights)),
        _first_crossing(count(interval / 2, interval), _means(slopes, weights)),
    )


def _means(rows: Sequence[Sequence[float]], weights: Sequence[int]) -> Iterator[float]:
    for n in range(max(map(len, rows), default=0)):
        present = [(row[n], weight) for row, weight in zip(rows, weights, strict=True) if n < len(row)]
        yield sum(value * weight for value, weight in present) / sum(weight for _, weight in present)


def _first_crossing(times: Iterable[float], values: Iterable[float]) -> float | None:
    before, value_before = 0.0, 0.0
    for t, value in zip(times, values, strict=False):
        if value >= _REFERENCE_VALUE:
            return before + (t - before) * (_REFERENCE_VALUE - value_before) / (value - value_before)
        before, value_before = t, value
    return None


class Densities(Record, frozen=True):
    """For each time slice of the physical lattice: the action densities per site, and its share of the charge."""

    e_plaquette: tuple[float, ...]
    e_clover: tuple[float, ...]
    charge: tuple[float, ...] | None


class FlowOutput(Record, frozen=True):
    flows: dict[Group, tuple[Densities, ...]]


def peak_bytes(size: Footprint, request: object) -> float:
    return 3 * size.gauge_field + size.gauge_halo
