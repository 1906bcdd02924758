"""Which flavours make which meson, and its mass in the box."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from sqlalchemy import select

from cstardb.analysis.averages import Averager, NotMeasuredError, UnavailableError
from cstardb.analysis.fits import Correlator, Fit, Window
from cstardb.analysis.gamma import Values
from cstardb.analysis.quark_roles import roles
from cstardb.errors import CstardbError
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import CorrelatorPoint, Flavour
from cstardb.storage.models.views import current_correlator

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
        query = select(view.configuration_id, view.id, view.source_time, view.dressing).where(
            view.first_flavour_id == pair[0].id, view.second_flavour_id == pair[1].id, view.channel == "P"
        )
        found = defaultdict(list)
        for *row, dressing in averager.chosen_rows(current_correlator, query.order_by(view.id)):
            if self._dressing in (None, dressing):
                found[dressing].append(row)
        if not found:
            raise averager.not_measured(
                f"{self._dressing or 'meson'} correlators for these flavours", "mesons"
            )
        # Dressings differ in their amplitudes, so they are never mixed. Coulomb wins a tie.
        dressing = max(sorted(found), key=lambda key: len(found[key]))
        configuration_ids, ids, source_times = zip(*found[dressing], strict=True)
        values = dict(zip(configuration_ids, self._points(name, ids), strict=True))
        sample = averager.sample(values, ids)
        table = sample.table(values)
        if self._slices:
            times, wall = self._towards_far_boundary(set(source_times), self._slices)
            return Correlator(name, [sample.mean(table[:, t]) for t in times], wall), dressing
        folded = (table + np.roll(table[:, ::-1], 1, axis=1)) / 2
        return Correlator(name, [sample.mean(folded[:, t]) for t in range(table.shape[1] // 2 + 1)]), dressing

    def _points(self, name: str, ids: Sequence[int]) -> Values:
        """[correlator][time], for ascending ids."""
        point, extent = CorrelatorPoint, self._averager.ensemble.simulation.size_0
        query = select(point.value).where(point.t < extent).order_by(point.correlator_id, point.t)
        connection, values = self._averager.session.connection(), list[float]()
        for batch in batches(ids):
            values += connection.scalars(query.where(among(point.correlator_id.expression, batch))).all()
        if len(values) != len(ids) * extent:
            raise UnavailableError(f"some correlators of {name} lack some of their {extent} times")
        return np.reshape(values, (-1, extent))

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
