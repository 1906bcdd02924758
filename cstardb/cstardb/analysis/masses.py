"""Fits the correlators of one ensemble, each at most once, and warns of the fits that are in doubt."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cstardb.analysis.correlators import Correlators, Measured
from cstardb.analysis.fits import automatic, least_squares
from cstardb.analysis.fits.correlator import MIRRORS, Correlator, Shape, Window
from cstardb.analysis.fits.least_squares import GroundState
from cstardb.analysis.inputs import once
from cstardb.analysis.names import QUARKS, SPLITTINGS
from cstardb.analysis.partners import GLANCE, partners_of
from cstardb.analysis.sample import Averager
from cstardb.analysis.statistics.quantity import Quantity, Values, linear
from cstardb.analysis.unavailable import UnavailableError
from cstardb.errors import CstardbError

ALL_MASSES = "all"

_PARTNERS = {meson: other for pair in SPLITTINGS.values() for meson, other in (pair, pair[::-1])}


class Masses:
    def __init__(
        self,
        averager: Averager,
        correlators: Correlators,
        windows: Mapping[str, Window],
        slices: range | None,
    ) -> None:
        self._averager, self._correlators, self._windows, self._slices = (
            averager,
            correlators,
            windows,
            slices,
        )
        self._lattice = averager.ensemble.simulation.lattice
        self.worked_out: dict[str, Quantity] = {}

    def fit(self, name: str, window: Window | None = None) -> GroundState:
        """Only the correlator counts, and not its spelling. So mesons of the same flavours have the same mass."""
        measured = self._correlators[name]
        window = window or self._window(measured.name)
        state = self._in_window(measured, window) if window else self._automatic(measured)
        first, last = state.window
        self.worked_out[f"mass({measured.name}, {first}, {last})"] = state.mass
        if state.doubt:
            title = self._correlators.mesons_of(measured.name)[0] if name in QUARKS else name
            self._averager.findings.warn(f"the fit of {title} in the window {first}-{last} {state.doubt}")
        return replace(state, more={"dressing": measured.dressing, "correlator": measured.name} | state.more)

    def effective_masses(self, name: str) -> dict[float, Quantity]:
        return least_squares.effective_masses(self._folded(self._correlators[name]))

    def pcac_mass(self, meson: str) -> Quantity:
        """−∂₀A0/2P, which is the mean mass of the two quarks, averaged over the times with their errors."""
        pair = self._correlators.pair(meson)
        pseudoscalar, axial = (self._correlators.measured(x, pair) for x in ("P", "A0"))
        if pseudoscalar.dressing != axial.dressing:
            raise UnavailableError(f"{pseudoscalar.name} and {axial.name} have different dressings")
        slopes = (np.roll(axial.table, -1, axis=1) - np.roll(axial.table, 1, axis=1)) / 2
        above = self._folded(replace(axial, table=slopes, symmetry="even"))
        below = self._folded(pseudoscalar)
        window = self._given_window(name for name, own in self._correlators.pairs.items() if own == pair)
        first, last = window or (len(below.values) // 4, below.last_signal)
        # At t = 1 the derivative reaches back to the source.
        if not (times := range(max(first, 2), min(last, len(below.values) - 1) + 1)):
            raise UnavailableError(f"{pseudoscalar.name} has no signal from t = 2 on, and so no PCAC mass")
        slices = np.eye(len(below.values))
        ratios = [
            above.quantity(above.values[t], slices[t]) / below.quantity(-2 * below.values[t], -2 * slices[t])
            for t in times
        ]
        weights = 1 / np.maximum([ratio.naive_variance for ratio in ratios], 1e-100)
        weights /= weights.sum()
        return linear(weights @ [ratio.value for ratio in ratios], weights, ratios)

    def _window(self, correlator: str) -> Window | None:
        return self._given_window(
            [*self._correlators.mesons_of(correlator), *self._correlators.spellings(correlator)]
        )

    def _given_window(self, names: Iterable[str]) -> Window | None:
        """The one that was set for any of these names, or for all."""
        return next((self._windows[name] for name in (*names, ALL_MASSES) if name in self._windows), None)

    @once
    def _in_window(self, measured: Measured, window: Window) -> GroundState:
        return least_squares.in_window(self._folded(measured), window)

    def _automatic(self, measured: Measured) -> GroundState:
        """Its window is shared with its partners."""
        group = tuple(sorted({measured, *self._partners(measured)}, key=lambda own: own.name))
        if len(group) > 1:
            with suppress(UnavailableError):  # It may be a partner's fault.
                return self._together(group)[group.index(measured)]
        return self._together((measured,))[0]

    @once
    def _together(self, group: Sequence[Measured]) -> list[GroundState]:
        # An ensemble and its targets have the same excited states, so they share the name.
        source = f"fit of {' and '.join(own.name for own in group)} on {group[0].sample.simulation}"
        return automatic.ground_states([self._folded(own) for own in group], source.replace("|", "¦"))

    def _partners(self, measured: Measured) -> Iterator[Measured]:
        """One with a window of its own, or with little signal, must not spoil this fit."""
        own = self._folded(measured).last_signal
        for name in self._candidates(measured, own):
            with suppress(CstardbError):
                theirs = self._folded(partner := self._correlators[name]).last_signal
                if not self._window(partner.name) and 2 * min(own, theirs) >= max(own, theirs):
                    yield partner

    def _candidates(self, measured: Measured, last_signal: int) -> list[str]:
        """A meson's partner follows from its flavours. For other imports, the data must tell."""
        if mesons := self._correlators.mesons_of(measured.name):
            return [_PARTNERS[meson] for meson in mesons if meson in _PARTNERS]
        if measured.dressing or len(self._averager.inputs.imported_names) == 1:
            return []
        tables = self._correlators.glance(measured, GLANCE)
        others = {name: table for name, table in tables.items() if not self._correlators.mesons_of(name)}
        return partners_of(measured.name, others, last_signal)

    @once
    def _folded(self, measured: Measured) -> Correlator:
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
            table = _mirrored(table, measured.first, mirror, extent)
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


def _mirrored(table: Values, first: int, mirror: int, extent: int) -> Values:
    """Up to T/2. A slice whose mirror image is not known stays as it is."""
    if table.shape[1] <= extent // 2 + 1 < extent:
        return table
    times, folded = np.arange(first, extent // 2 + 1), table[:, : extent // 2 + 1].copy()
    times = times[-times % extent < table.shape[1]]
    folded[:, times] = (table[:, times] + mirror * table[:, -times % extent]) / 2
    return folded
