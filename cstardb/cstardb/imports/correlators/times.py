"""Makes t count from the source: C(t) is what the file has at the time (x0 + t) mod T."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.imports.correlators.series import Reading, Series
from cstardb.text.value_checks import FROM_ZERO, TEXT
from cstardb_compute.schema.physics import Lattice

WRAP = TEXT.where("periodic or antiperiodic", lambda text: text in ("periodic", "antiperiodic"))

_FEWEST_FOR_A_SIGN = 4


@dataclass(frozen=True)
class Times:
    """What the user says of the times in the files."""

    x0: tuple[int, ...] | Literal["source"] | None
    """One for all sources, or one for each. "source" means that their labels are their times."""
    first: int | None
    wrap: str | None

    @classmethod
    def of(cls, x0: object, first: object, wrap: object, extent: int) -> "Times":
        time = FROM_ZERO.where(f"a time slice from 0 to {extent - 1}", lambda t: t < extent)
        several = time.list_of("").convert(x0)
        return cls(
            x0 if x0 is None else "source" if str(x0) == "source" else several or (time.check("x0", x0),),
            None if first is None else time.check("the first time", first),
            None if wrap is None else WRAP.check("wrap", wrap),
        )

    def apply(self, series: Sequence[Series], reading: Reading, lattice: Lattice) -> None:
        by_label = self._by_label(series, reading)
        for own in series:
            if not own.states_times:
                own.first = self.first or 0
            elif self.first not in (None, own.first):
                raise CstardbError(
                    f"{own.place}: the times of {own.title} begin at {own.first}, not at {self.first}; "
                    f"{reading.option('first-time')} is for values without times"
                )
            if own.first and own.last >= reading.extent:
                raise CstardbError(
                    f"{own.place}: {own.title} has the times {own.first}-{own.last}, but those of the ensemble "
                    f"go from 0 to {reading.extent - 1}"
                )
            if (x0 := by_label.get(own.source, own.x0)) != own.x0 and own.x0 is not None:
                raise CstardbError(f"{own.place}: {{x0}} is {own.x0} here, but --x0 says {x0}")
            own.x0 = x0
            if x0:
                self._shift(own, x0, reading, lattice)

    def _by_label(self, series: Sequence[Series], reading: Reading) -> dict[str, int]:
        if self.x0 is None:
            return {}
        labels = sorted({own.source for own in series}, key=natural_order)
        if self.x0 == "source":
            if odd := next((x for x in series if not (x.source.isascii() and x.source.isdigit())), None):
                raise CstardbError(f"{odd.place}: the label of the source, {odd.source!r}, is no time")
            return {label: int(label) for label in labels}
        if len(self.x0) not in (1, len(labels)):
            raise CstardbError(
                f"{series[0].place}: {reading.option('x0')} has {len(self.x0)} times, but the number of "
                f"sources is {len(labels)}"
            )
        return dict(zip(labels, self.x0 * len(labels), strict=False))

    def _shift(self, own: Series, x0: int, reading: Reading, lattice: Lattice) -> None:
        extent, source = reading.extent, f"{own.place}: the source of {own.title} is at {x0}"
        keep = f"{reading.option('x0', 0)} keeps the times of the file"
        if x0 >= extent:
            raise CstardbError(f"{source}, but the times of the ensemble go from 0 to {extent - 1}")
        if lattice.time_boundary != "periodic" and 2 * x0 > extent:
            raise CstardbError(
                f"{source}, so t would soon run into the {lattice.time_boundary} boundary. Mirror the values, "
                f"so that t counts away from it, or {keep}"
            )
        if len(own.values) == extent:
            sign = -1 if self.wrap == "antiperiodic" else 1
            own.values = own.values[x0:] + array("d", (sign * x for x in own.values[:x0]))
            own.lines = [*own.lines[x0:], *own.lines[:x0]]
        elif own.first >= x0:
            own.first -= x0
        else:
            raise CstardbError(
                f"{source}, and it has only the times {own.first}-{own.last}. Times before the source "
                f"need all {extent} slices; otherwise, {keep}"
            )

    def require_no_jump(self, series: Sequence[Series], reading: Reading) -> None:
        """A baryon changes its sign where it crosses the boundary, and the shift moves that into its middle."""
        groups = defaultdict(list)
        for own in series:
            if self.wrap is None and own.x0 and len(own.values) == reading.extent >= own.x0 + 3 > 4:
                groups[own.x0].append(own)
        for x0, group in groups.items():
            seam = reading.extent - x0
            if _jumps(np.array([own.values[seam - 2 : seam + 2] for own in group])):
                raise CstardbError(
                    f"{group[-1].place}: {reading.name} changes its sign at t = {seam}, where it crosses the end "
                    f"of the lattice, as a baryon does. {reading.option('wrap', 'antiperiodic')} undoes that, and "
                    f"{reading.option('wrap', 'periodic')} keeps it"
                )


def _jumps(rows: np.ndarray) -> bool:
    """Whether four slices change their sign in the middle, while their modulus goes on smoothly."""
    mean = rows.mean(axis=0) * (1, 1, -1, -1)
    is_clear = np.sign(mean[0]) * mean > 5 * rows.std(axis=0) / np.sqrt(len(rows))
    if len(rows) < _FEWEST_FOR_A_SIGN or not is_clear.all():
        return False
    return bool((np.abs(np.diff(np.log(np.abs(mean)), 2)) < np.log(2)).all())
