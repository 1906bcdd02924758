"""Reads correlators by name: those that `run mesons` or ms6 measured, and those that were imported."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.analysis.averages import Averager
from cstardb.analysis.program_versions import require_one_version
from cstardb.analysis.quark_roles import roles
from cstardb.analysis.sample import Sample
from cstardb.analysis.statistics.quantity import Values
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import CorrelatorPoint, Ensemble, Flavour, ImportedCorrelator, Retraction
from cstardb.storage.models.views import current_correlator, current_imported_correlator

Pair = tuple[Flavour, Flavour]
"""In the order of the ensemble."""

_SYMMETRY_OF_CHANNEL = {"P": "even", "A0": "odd"}


@dataclass(frozen=True, eq=False)
class Measured:
    """One correlator on the chosen configurations, with the sources of each averaged."""

    name: str
    sample: Sample
    table: Values
    """[configuration][time]."""
    symmetry: str
    dressing: str | None = None
    """None if it was imported."""
    source_times: frozenset[int | None] = frozenset()
    first: int = 0
    """The first time that is known. The table has zeros before it."""


class _Rows(NamedTuple):
    dressing: str
    configuration_ids: tuple[int, ...]
    ids: tuple[int, ...]
    source_times: tuple[int | None, ...]


class Correlators:
    def __init__(self, averager: Averager, dressing: str | None) -> None:
        self._averager, self._ensemble, self._dressing = averager, averager.ensemble, dressing
        self.measured, self._imported = cache(self._measured), cache(self._import)
        self._rows, self._sizes = cache(self._find_rows), cache(self._find_sizes)
        self._points_on = cache(self._find_points_on)
        self._built_in = _built_in_names(self._ensemble)

    def __getitem__(self, name: str) -> Measured:
        if name in self._built_in:
            return self.measured(*self._built_in[name])
        return self._imported(name)

    def __contains__(self, name: str) -> bool:
        return name in self._built_in or name in self.imported

    @cached_property
    def imported(self) -> dict[str, tuple[int | None, int | None]]:
        """The ids of the two flavours of each, from the oldest correlator to the newest."""
        return _imported_names(self._averager.session, self._ensemble)

    def spellings(self, name: str) -> list[str]:
        meant = self._built_in.get(name)
        return [other for other, own in self._built_in.items() if own == meant] or [name]

    def serves(self, name: str, pair: Pair) -> bool:
        """Whether it gives the mass of the mesons with these flavours."""
        has_flavours = name == _name("P", pair) or self.imported.get(name) == (pair[0].id, pair[1].id)
        return has_flavours and name == self._best(pair)

    def of_meson(self, pair: Pair) -> Measured:
        if not any((sizes := self._sizes(pair)).values()):
            raise self._not_measured()
        if len(sizes) > 1:
            self._averager.findings.warn(
                f"the correlators {', '.join(sizes)} all have the flavours {pair[0].name},{pair[1].name}, and the "
                f"built-in masses use {self._best(pair)}; mass(X) fits another"
            )
        return self[self._best(pair)]

    def glance(self, measured: Measured, count: int) -> dict[str, Values]:
        """The imported correlators of its symmetry and length on a few of its configurations, with NaN for a hole."""
        ids = [c.configuration_id for c in measured.sample.configurations]
        ids, length = ids[:: -(-len(ids) // count)], measured.table.shape[1]
        return {
            name: np.array([np.mean(own[key], axis=0) if key in own else [np.nan] * length for key in ids])
            for (name, *kind), own in self._points_on(tuple(ids)).items()
            if kind == [measured.symmetry, length] and 2 * len(own) > len(ids)
        }

    def _find_points_on(
        self, ids: tuple[int, ...]
    ) -> dict[tuple[str, str, int], dict[int, list[list[float]]]]:
        """Of each source, by the name, symmetry and length of the correlator, and by the configuration."""
        view, found = current_imported_correlator.c, defaultdict[Any, Any](lambda: defaultdict(list))
        query = select(view.name, view.symmetry, view.configuration_id, view.first_time, view.points).where(
            view.ensemble_id == self._ensemble.id, among(view.configuration_id, ids)
        )
        for name, symmetry, key, first, points in self._averager.session.execute(query):
            found[name, symmetry, first + len(points)][key].append([0.0] * first + points)
        return found

    def _best(self, pair: Pair) -> str:
        """The one on the most configurations. The newest import wins a tie."""
        return max(sizes := self._sizes(pair), key=sizes.__getitem__, default="")

    def _find_sizes(self, pair: Pair) -> dict[str, int]:
        """--dressing excludes imports."""
        ids = pair[0].id, pair[1].id
        names = [] if self._dressing else [name for name, own in self.imported.items() if own == ids]
        sizes = {name: self._size(name) for name in reversed(names)}
        if rows := self._rows("P", pair):
            sizes[_name("P", pair)] = len(rows.ids)
        return sizes

    def _measured(self, channel: str, pair: Pair) -> Measured:
        if not (rows := self._rows(channel, pair)):
            raise self._not_measured()
        name = _name(channel, pair)
        values = dict(zip(rows.configuration_ids, self._points(name, rows.ids), strict=True))
        sample, symmetry = self._averager.sample(values, rows.ids), _SYMMETRY_OF_CHANNEL[channel]
        return Measured(
            name, sample, sample.table(values), symmetry, rows.dressing, frozenset(rows.source_times)
        )

    def _not_measured(self) -> NotMeasuredError:
        return self._averager.not_measured(
            f"{self._dressing or 'meson'} correlators for these flavours", "mesons"
        )

    def _find_rows(self, channel: str, pair: Pair) -> _Rows | None:
        view, found = current_correlator.c, defaultdict(list)
        query = select(view.configuration_id, view.id, view.source_time, view.dressing).where(
            view.first_flavour_id == pair[0].id, view.second_flavour_id == pair[1].id, view.channel == channel
        )
        for *row, dressing in self._averager.chosen_rows(current_correlator, query.order_by(view.id)):
            if self._dressing in (None, dressing):
                found[dressing].append(row)
        if not found:
            return None
        # Dressings differ in their amplitudes, so they are never mixed. Coulomb wins a tie.
        dressing = max(sorted(found), key=lambda key: len(found[key]))
        return _Rows(dressing, *zip(*found[dressing], strict=True))

    def _points(self, name: str, ids: Sequence[int]) -> Values:
        """[correlator][time], for ascending ids."""
        point, extent = CorrelatorPoint, self._ensemble.simulation.size_0
        query = select(point.value).where(point.t < extent).order_by(point.correlator_id, point.t)
        connection, values = self._averager.session.connection(), list[float]()
        for batch in batches(ids):
            values += connection.scalars(query.where(among(point.correlator_id.expression, batch))).all()
        if len(values) != len(ids) * extent:
            raise UnavailableError(f"some correlators of {name} lack some of their {extent} times")
        return np.reshape(values, (-1, extent))

    def _size(self, name: str) -> int:
        view = current_imported_correlator
        query = select(view.c.configuration_id).filter_by(ensemble_id=self._ensemble.id, name=name)
        return len(self._averager.chosen_rows(view, query.distinct()))

    def _import(self, name: str) -> Measured:
        view, sources = current_imported_correlator.c, defaultdict(list)
        query = select(view.configuration_id, view.id, view.symmetry, view.points, view.first_time)
        query = query.filter_by(ensemble_id=self._ensemble.id, name=name).order_by(view.id)
        if not (rows := self._averager.chosen_rows(current_imported_correlator, query)):
            raise NotMeasuredError(self._why_absent(name))
        if len(lengths := {len(row.points) for row in rows}) > 1:
            raise UnavailableError(
                f"the correlator {name} has {min(lengths)} time slices on some configurations and {max(lengths)} "
                "on others; retract the wrong import"
            )
        if len(firsts := {row.first_time for row in rows}) > 1:
            raise UnavailableError(
                f"the correlator {name} begins at t = {min(firsts)} on some configurations and at {max(firsts)} "
                "on others; retract the wrong import"
            )
        require_one_version(self._averager.session, name, [row.id for row in rows])
        for row in rows:
            sources[row.configuration_id].append([0.0] * row.first_time + row.points)
        values = {key: np.mean(own, axis=0) for key, own in sources.items()}
        sample = self._averager.sample(values, (row.id for row in rows))
        return Measured(name, sample, sample.table(values), rows[-1].symmetry, first=rows[-1].first_time)

    def _why_absent(self, name: str) -> str:
        ensemble = self._ensemble
        if name in self.imported:
            return (
                f"the correlator {name} is not known on any of the chosen configurations of {ensemble.name}"
            )
        if ensemble.parent and name in _imported_names(self._averager.session, ensemble.parent):
            return (
                f"the correlator {name} belongs to {ensemble.parent.name}, whose quarks have other masses; "
                f"import it for {ensemble.name} as it was measured there, or the same if it has no quarks"
            )
        pairs = combinations_with_replacement(ensemble.flavours, 2)
        own = [_name(channel, pair) for pair, channel in product(pairs, _SYMMETRY_OF_CHANNEL)]
        known = ", ".join([*self.imported, *own]) or "none"
        return f"{ensemble.name} has no correlator {name!r}; it knows {known}"


def ordered(first: Flavour, second: Flavour) -> Pair:
    return (first, second) if first.position <= second.position else (second, first)


def _name(channel: str, pair: Pair) -> str:
    return f"{channel}_{pair[0].name}_{pair[1].name}"


def correlator_names(session: Session, ensemble: Ensemble) -> list[str]:
    return [*_imported_names(session, ensemble), *_built_in_names(ensemble)]


def _built_in_names(ensemble: Ensemble) -> dict[str, tuple[str, Pair]]:
    """P_u_d and the like. The two may come in either order, and be named as flavours or as quarks."""
    flavours = roles(ensemble.flavours) | {f.name: f for f in ensemble.flavours}
    return {
        f"{channel}_{a}_{b}": (channel, ordered(flavours[a], flavours[b]))
        for channel, a, b in product(_SYMMETRY_OF_CHANNEL, flavours, flavours)
    }


def _imported_names(session: Session, ensemble: Ensemble) -> dict[str, tuple[int | None, int | None]]:
    row = ImportedCorrelator
    standing = ~select(Retraction).where(Retraction.result_id == row.id).exists()
    newest = select(func.max(row.id)).where(row.ensemble_id == ensemble.id, standing).group_by(row.name)
    query = select(row.name, row.first_flavour_id, row.second_flavour_id).where(row.id.in_(newest))
    return {name: (first, second) for name, first, second in session.execute(query.order_by(row.id))}
