"""Fits the correlators of one ensemble, each at most once, and warns of the fits that are in doubt."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from cstardb.analysis.averages import Averager
from cstardb.analysis.correlators import Measured
from cstardb.analysis.fits import automatic, least_squares
from cstardb.analysis.fits.correlator import MIRRORS, Correlator, Shape, Window
from cstardb.analysis.fits.least_squares import GroundState
from cstardb.analysis.statistics.quantity import Quantity, Values
from cstardb.analysis.unavailable import UnavailableError

ALL_MASSES = "all"


class Masses:
    def __init__(self, averager: Averager, windows: Mapping[str, Window], slices: range | None) -> None:
        self._averager, self._windows, self._slices = averager, windows, slices
        self._lattice = averager.ensemble.simulation.lattice
        self.folded = cache(self._fold)
        self._in_window, self._together = cache(self._fit_window), cache(self._fit)
        self.worked_out: dict[str, Quantity] = {}

    def window(self, *names: str) -> Window | None:
        """The one that was set for any of these names, or for all."""
        return next((self._windows[name] for name in (*names, ALL_MASSES) if name in self._windows), None)

    def fit(
        self, title: str, measured: Measured, window: Window | None, partners: Sequence[Measured] = ()
    ) -> GroundState:
        """An automatic window is shared with the partners."""
        state = self._in_window(measured, window) if window else self._automatic(measured, partners)
        self.worked_out[f"mass({measured.name}, {state.window[0]}, {state.window[1]})"] = state.mass
        if state.doubt:
            first, last = state.window
            self._averager.findings.warn(f"the fit of {title} in the window {first}-{last} {state.doubt}")
        return replace(state, more={"dressing": measured.dressing, "correlator": measured.name} | state.more)

    def _automatic(self, measured: Measured, partners: Sequence[Measured]) -> GroundState:
        group = tuple(sorted({measured, *partners}, key=lambda own: own.name))
        if len(group) > 1:
            with suppress(UnavailableError):  # It may be a partner's fault.
                return self._together(group)[group.index(measured)]
        return self._together((measured,))[0]

    def _fit_window(self, measured: Measured, window: Window) -> GroundState:
        return least_squares.in_window(self.folded(measured), window)

    def _fit(self, group: Sequence[Measured]) -> list[GroundState]:
        # An ensemble and its targets have the same excited states, so they share the name.
        source = f"fit of {' and '.join(own.name for own in group)} on {group[0].sample.simulation}"
        return automatic.ground_states([self.folded(own) for own in group], source.replace("|", "¦"))

    def _fold(self, measured: Measured) -> Correlator:
        table, mirror, extent = measured.table, MIRRORS[measured.symmetry], self._lattice.size[0]
        centre, end = extent // 2, None
        if self._slices and measured.dressing:
            # The quarks vanish on the boundary, which mirrors with the opposite sign.
            times, centre = self._towards_far_boundary(measured.source_times, self._slices)
            table, mirror = table[:, times], -mirror
        elif not mirror:
            # Beyond T/2, states that run backwards in time take over.
            end = centre if table.shape[1] > max(centre + 1, extent - max(measured.first, 1)) else None
        else:
            table = _folded(table, measured.first, mirror, extent)
            end = min(centre - (mirror < 0), table.shape[1] - 1)
        points = [measured.sample.mean(column) for column in table.T]
        # A slow mode may show far better in the size of a correlator than in its mass.
        time = max(len(points) // 4, measured.first)
        self.worked_out.setdefault(f"{measured.name}[{time}]", points[time])
        return Correlator(
            measured.name, points, Shape(mirror, centre), end, not measured.dressing, measured.first
        )

    def _towards_far_boundary(self, source_times: frozenset[int | None], slices: range) -> tuple[range, int]:
        """The times from the source to the end of the bulk, and the distance to the boundary beyond it."""
        lattice, (source, *others) = self._lattice, source_times
        if source is None or others:
            raise UnavailableError(
                f"with {lattice.time_boundary} time boundaries, a fit needs one source time on all configurations"
            )
        far = lattice.quark_times.stop
        if 2 * source <= far:
            times, wall = range(min(slices[-1], far - 1) - source + 1), far - source
        else:
            times, wall = range(0, max(slices[0], 1) - source - 1, -1), source
        if len(times) < 3:
            raise UnavailableError(
                f"the slices {slices[0]}-{slices[-1]} end too close to the source at {source}"
            )
        return times, wall


def _folded(table: Values, first: int, mirror: int, extent: int) -> Values:
    """Up to T/2. A slice whose mirror image is not known stays as it is."""
    if table.shape[1] <= extent // 2 + 1 < extent:
        return table
    times, folded = np.arange(first, extent // 2 + 1), table[:, : extent // 2 + 1].copy()
    times = times[-times % extent < table.shape[1]]
    folded[:, times] = (table[:, times] + mirror * table[:, -times % extent]) / 2
    return folded
