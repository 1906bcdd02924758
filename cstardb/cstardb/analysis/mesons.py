"""Which flavours make which meson, how its correlator is fitted, and the PCAC mass of its quarks."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cstardb.analysis.averages import Averager
from cstardb.analysis.correlators import Correlators, Measured, Pair, ordered
from cstardb.analysis.fits.correlator import Window
from cstardb.analysis.fits.least_squares import GroundState
from cstardb.analysis.masses import Masses
from cstardb.analysis.names import QUARKS, SPLITTINGS
from cstardb.analysis.partners import GLANCE, partners_of
from cstardb.analysis.quark_roles import roles
from cstardb.analysis.statistics.quantity import Quantity, linear
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.errors import CstardbError

_PARTNERS = {meson: other for pair in SPLITTINGS.values() for meson, other in (pair, pair[::-1])}


class Mesons:
    def __init__(self, averager: Averager, correlators: Correlators, masses: Masses) -> None:
        self._averager, self._correlators, self._masses = averager, correlators, masses
        self._roles = roles(averager.ensemble.flavours)

    def pair(self, meson: str) -> Pair:
        if absent := [quark for quark in QUARKS[meson] if quark not in self._roles]:
            raise NotMeasuredError(
                f"{self._averager.ensemble.name} has no flavour that serves as {absent[0]}, and so no {meson}"
            )
        return ordered(*(self._roles[quark] for quark in QUARKS[meson]))

    def charge(self, meson: str) -> float:
        (first, second), u1 = self.pair(meson), self._averager.ensemble.simulation.u1
        return (first.operator.qhat - second.operator.qhat) / u1.invqel if u1 else 0.0

    def correlator(self, name: str) -> Measured:
        """The name of a meson's mass stands for its correlator."""
        return self._correlators.of_meson(self.pair(name)) if name in QUARKS else self._correlators[name]

    def fit(self, name: str, window: Window | None = None) -> GroundState:
        """Only the correlator counts, and not its spelling. So mesons of the same flavours have the same mass."""
        measured = self.correlator(name)
        window = window or self._window(measured.name)
        title = self._served_by(measured.name)[0] if name in QUARKS else name
        return self._masses.fit(title, measured, window, () if window else list(self._partners(measured)))

    def pcac_mass(self, meson: str) -> Quantity:
        """−∂₀A0/2P, which is the mean mass of the two quarks, averaged over the times with their errors."""
        pseudoscalar, axial = (self._correlators.measured(x, self.pair(meson)) for x in ("P", "A0"))
        if pseudoscalar.dressing != axial.dressing:
            raise UnavailableError(f"{pseudoscalar.name} and {axial.name} have different dressings")
        slopes = (np.roll(axial.table, -1, axis=1) - np.roll(axial.table, 1, axis=1)) / 2
        above = self._masses.folded(replace(axial, table=slopes, symmetry="even"))
        below = self._masses.folded(pseudoscalar)
        window = self._masses.window(*self._alike(meson))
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

    def _alike(self, meson: str) -> list[str]:
        flavours = set(self.pair(meson))
        return [name for name in QUARKS if {self._roles.get(quark) for quark in QUARKS[name]} == flavours]

    def _served_by(self, correlator: str) -> list[str]:
        present = (meson for meson, quarks in QUARKS.items() if self._roles.keys() >= set(quarks))
        return [meson for meson in present if self._correlators.serves(correlator, self.pair(meson))]

    def _window(self, correlator: str) -> Window | None:
        return self._masses.window(*self._served_by(correlator), *self._correlators.spellings(correlator))

    def _partners(self, measured: Measured) -> Iterator[Measured]:
        """One with a window of its own, or with little signal, must not spoil this fit."""
        own = self._masses.folded(measured).last_signal
        for name in self._candidates(measured, own):
            with suppress(CstardbError):
                theirs = self._masses.folded(partner := self.correlator(name)).last_signal
                if not self._window(partner.name) and 2 * min(own, theirs) >= max(own, theirs):
                    yield partner

    def _candidates(self, measured: Measured, last_signal: int) -> list[str]:
        """A meson's partner follows from its flavours. For other imports, the data must tell."""
        if mesons := self._served_by(measured.name):
            return [_PARTNERS[meson] for meson in mesons if meson in _PARTNERS]
        if measured.dressing or len(self._correlators.imported) == 1:
            return []
        tables = self._correlators.glance(measured, GLANCE)
        others = {name: table for name, table in tables.items() if not self._served_by(name)}
        return partners_of(measured.name, others, last_signal)
