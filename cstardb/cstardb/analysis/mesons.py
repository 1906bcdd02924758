"""Which flavours make which meson, and its mass in the box."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from sqlalchemy import select

from cstardb.analysis.averages import Averager, NotMeasuredError, UnavailableError
from cstardb.analysis.fits import Correlator, Fit, Window
from cstardb.configurations import configurations_of
from cstardb.errors import CstardbError
from cstardb.models import CorrelatorPoint, Flavour
from cstardb.models.views import current_correlator

QUARKS = {"m_pi": "ud", "m_kpm": "us", "m_k0": "ds", "m_d0": "uc", "m_dpm": "dc", "m_ds": "sc"}
ALL_MESONS = "all"

Pair = tuple[Flavour, Flavour]


def roles(flavours: Sequence[Flavour]) -> dict[str, Flavour]:
    """The flavours that serve as u, d, s and c.

    One with such a name serves as that quark. Any other name stands for the next quarks not yet named,
    and a multiplicity goes on in the order u, d, s: so `d` twice is d and s, and `light` thrice is all three.
    """
    found = {flavour.name: flavour for flavour in flavours if flavour.name in ("u", "d", "s", "c")}
    for flavour in flavours:
        is_named = flavour.name in found and found[flavour.name] is flavour
        open_places = "udsc".partition(flavour.name)[2].rstrip("c") if is_named else "udsc"
        for quark in [q for q in open_places if q not in found][: flavour.multiplicity - is_named]:
            found[quark] = flavour
    return found


class Mesons:
    def __init__(self, averager: Averager, dressing: str | None, windows: Mapping[str, Window]) -> None:
        self._averager, self._dressing, self._windows = averager, dressing, windows
        self._roles = roles(averager.ensemble.flavours)
        self._correlators: dict[Pair, tuple[Correlator, str]] = {}
        self._fits: dict[Pair, Fit] = {}

    def pair(self, meson: str) -> Pair:
        if meson not in QUARKS:
            raise CstardbError(f"the mesons are {', '.join(QUARKS)}, not {meson!r}")
        if absent := [quark for quark in QUARKS[meson] if quark not in self._roles]:
            raise NotMeasuredError(
                f"{self._averager.ensemble.name} has no flavour that serves as {absent[0]}, and so no {meson}"
            )
        first, second = sorted(
            (self._roles[quark] for quark in QUARKS[meson]), key=lambda flavour: flavour.position
        )
        return first, second

    def charge(self, meson: str) -> float:
        (first, second), u1 = self.pair(meson), self._averager.ensemble.simulation.u1
        return (first.operator.qhat - second.operator.qhat) / u1.invqel if u1 else 0.0

    def correlator(self, meson: str) -> tuple[Correlator, str]:
        """With the dressing that it has."""
        pair = self.pair(meson)
        if pair not in self._correlators:
            self._correlators[pair] = self._load(pair)
        return self._correlators[pair]

    def fit(self, meson: str) -> Fit:
        """Mesons of the same flavours share one fit, so that their difference vanishes exactly."""
        pair = self.pair(meson)
        if pair not in self._fits:
            alike = [
                name for name in QUARKS if {self._roles.get(quark) for quark in QUARKS[name]} == set(pair)
            ]
            window = next(
                (self._windows[name] for name in (*alike, ALL_MESONS) if name in self._windows), None
            )
            fit = self._fits[pair] = self.correlator(meson)[0].fit(window)
            where = f"the fit of {alike[0]} in the window {fit.window[0]}-{fit.window[1]}"
            if fit.p_value is None:
                self._averager.findings.warn(
                    f"{where} has no test of its quality, so excited states may remain"
                )
            elif fit.p_value < 0.01:
                self._averager.findings.warn(f"{where} is poor: p = {fit.p_value:.1g}")
        return self._fits[pair]

    def _load(self, pair: Pair) -> tuple[Correlator, str]:
        averager, view, name = self._averager, current_correlator.c, f"({pair[0].name},{pair[1].name})"
        chosen = {c.configuration_id for c in averager.configurations}
        query = select(view.dressing, view.configuration_id, view.id, CorrelatorPoint.value)
        query = query.join(CorrelatorPoint, CorrelatorPoint.correlator_id == view.id).order_by(
            CorrelatorPoint.t
        )
        query = query.where(
            view.first_flavour_id == pair[0].id, view.second_flavour_id == pair[1].id, view.channel == "P"
        )
        values: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        ids = defaultdict(set)
        for row in averager.session.execute(
            query.where(view.configuration_id.in_(configurations_of(averager.ensemble)))
        ):
            if row.configuration_id in chosen and self._dressing in (None, row.dressing):
                values[row.dressing][row.configuration_id].append(row.value)
                ids[row.dressing].add(row.id)
        if not values:
            raise averager.not_measured(
                f"{self._dressing or 'meson'} correlators for these flavours", "mesons"
            )
        if averager.ensemble.simulation.time_boundary != "periodic":
            raise UnavailableError("a cosh fit needs periodic time boundaries")
        # Dressings differ in their amplitudes, so they are never mixed. Coulomb wins a tie.
        dressing = max(sorted(values), key=lambda key: len(values[key]))
        sample = averager.sample(values[dressing], ids[dressing])
        table = sample.table(values[dressing])
        folded = (table + np.roll(table[:, ::-1], 1, axis=1)) / 2
        return Correlator(name, [sample.mean(folded[:, t]) for t in range(table.shape[1] // 2 + 1)]), dressing
