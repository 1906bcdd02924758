"""Which flavours make which meson, and its mass in the box."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from sqlalchemy import select

from cstardb.analysis.averages import Averager, NotMeasuredError, UnavailableError
from cstardb.analysis.fits import Correlator, Fit, Window
from cstardb.analysis.roles import roles
from cstardb.configurations import configurations_of
from cstardb.errors import CstardbError
from cstardb.models import CorrelatorPoint, Flavour
from cstardb.models.views import current_correlator

QUARKS = {"m_pi": "ud", "m_kpm": "us", "m_k0": "ds", "m_d0": "uc", "m_dpm": "dc", "m_ds": "sc"}
ALL_MESONS = "all"

Pair = tuple[Flavour, Flavour]


class Mesons:
    def __init__(
        self, averager: Averager, dressing: str | None, windows: Mapping[str, Window], slices: range | None
    ) -> None:
        self._slices = slices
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
        query = select(view.dressing, view.configuration_id, view.id, view.source_time, CorrelatorPoint.value)
        query = query.join(CorrelatorPoint, CorrelatorPoint.correlator_id == view.id).order_by(
            CorrelatorPoint.t
        )
        query = query.where(
            view.first_flavour_id == pair[0].id, view.second_flavour_id == pair[1].id, view.channel == "P"
        )
        values: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        ids, source_times = defaultdict(set), defaultdict(set)
        for row in averager.session.execute(
            query.where(view.configuration_id.in_(configurations_of(averager.ensemble)))
        ):
            if row.configuration_id in chosen and self._dressing in (None, row.dressing):
                values[row.dressing][row.configuration_id].append(row.value)
                ids[row.dressing].add(row.id)
                source_times[row.dressing].add(row.source_time)
        if not values:
            raise averager.not_measured(
                f"{self._dressing or 'meson'} correlators for these flavours", "mesons"
            )
        # Dressings differ in their amplitudes, so they are never mixed. Coulomb wins a tie.
        dressing = max(sorted(values), key=lambda key: len(values[key]))
        sample = averager.sample(values[dressing], ids[dressing])
        table = sample.table(values[dressing])
        if self._slices:
            times, wall = self._towards_far_boundary(source_times[dressing], self._slices)
            return Correlator(name, [sample.mean(table[:, t]) for t in times], wall), dressing
        folded = (table + np.roll(table[:, ::-1], 1, axis=1)) / 2
        return Correlator(name, [sample.mean(folded[:, t]) for t in range(table.shape[1] // 2 + 1)]), dressing

    def _towards_far_boundary(self, source_times: set[int | None], slices: range) -> tuple[range, int]:
        """The times from the source to the end of the bulk, and the distance to the boundary beyond it."""
        lattice, (source, *others) = self._averager.ensemble.simulation.lattice, source_times
        if source is None or others:
            raise UnavailableError(
                f"with {lattice.time_boundary} time boundaries, a fit needs one source time on all configurations"
            )
        far = lattice.size[0] - (lattice.time_boundary == "open")
        if 2 * source <= far:
            times, wall = range(min(slices[-1], far - 1) - source + 1), far - source
        else:
            times, wall = range(0, max(slices[0], 1) - source - 1, -1), source
        if len(times) < 3:
            raise UnavailableError(
                f"the slices {slices[0]}-{slices[-1]} end too close to the source at {source}"
            )
        return times, wall
