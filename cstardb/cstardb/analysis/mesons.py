"""Which flavours make which meson, its mass in the box, and the PCAC mass of its quarks."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cstardb.analysis.averages import Averager
from cstardb.analysis.correlators import Correlators, Measured, Pair, ordered
from cstardb.analysis.fits.one_state import GroundState
from cstardb.analysis.masses import Masses
from cstardb.analysis.names import QUARKS, SPLITTINGS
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

    def correlator(self, meson: str) -> Measured:
        return self._correlators.of_meson(self.pair(meson))

    def fit(self, meson: str) -> GroundState:
        """Mesons of the same flavours share one fit, so that their difference vanishes exactly."""
        measured, alike, partners = self.correlator(meson), self._alike(meson), []
        if not (window := self._masses.window(*alike, measured.name)):
            for other in (_PARTNERS[name] for name in alike if name in _PARTNERS):
                with suppress(CstardbError):
                    partner = self.correlator(other)
                    if self._can_share_a_window(measured, partner, other):
                        partners.append(partner)
        return self._masses.fit(alike[0], measured, window, partners)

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

    def _can_share_a_window(self, measured: Measured, partner: Measured, other: str) -> bool:
        """A partner with a window of its own, or with little signal, must not spoil this fit."""
        own, theirs = (self._masses.folded(x).last_signal for x in (measured, partner))
        is_free = not self._masses.window(*self._alike(other), partner.name)
        return is_free and 2 * min(own, theirs) >= max(own, theirs)
