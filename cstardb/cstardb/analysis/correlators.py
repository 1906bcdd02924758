"""Which correlator a name or a meson means: one that `run mesons` or ms6 measured, or one that was imported."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np

from cstardb.analysis.inputs import CorrelatorRow, ImportedRow, Pair, Series, once
from cstardb.analysis.names import QUARKS
from cstardb.analysis.quark_roles import roles
from cstardb.analysis.sample import Averager, Sample
from cstardb.analysis.statistics.quantity import Values
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.storage.models import Ensemble, Flavour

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


class Correlators:
    def __init__(self, averager: Averager, dressing: str | None) -> None:
        self._averager, self._inputs, self._ensemble = averager, averager.inputs, averager.ensemble
        self._dressing, self._built_in = dressing, built_in_names(self._ensemble)
        self._quarks = quarks = roles(self._ensemble.flavours)
        self.pairs = {
            meson: _ordered(*(quarks[quark] for quark in own))
            for meson, own in QUARKS.items()
            if quarks.keys() >= set(own)
        }
        """The flavours of each meson that the ensemble has."""

    def __getitem__(self, name: str) -> Measured:
        """The name of a meson's mass stands for its correlator."""
        if name in QUARKS:
            name = self._of_meson(self.pair(name))
        return self.measured(*self._built_in[name]) if name in self._built_in else self._imported(name)

    def __contains__(self, name: str) -> bool:
        return name in self._built_in or name in self._inputs.imported_names

    def pair(self, meson: str) -> Pair:
        if absent := [quark for quark in QUARKS[meson] if quark not in self._quarks]:
            raise NotMeasuredError(
                f"{self._ensemble.name} has no flavour that serves as {absent[0]}, and so no {meson}"
            )
        return self.pairs[meson]

    def spellings(self, name: str) -> list[str]:
        meant = self._built_in.get(name)
        return [other for other, own in self._built_in.items() if own == meant] or [name]

    def mesons_of(self, name: str) -> list[str]:
        """Those whose mass this correlator gives."""
        flavour_ids = self._inputs.imported_names.get(name)
        return [
            meson
            for meson, pair in self.pairs.items()
            if (name == _name("P", pair) or flavour_ids == (pair[0].id, pair[1].id))
            and name == self._best(pair)
        ]

    @once
    def measured(self, channel: str, pair: Pair) -> Measured:
        if not (rows := self._rows(channel, pair)):
            raise self._not_measured()
        # Dressings differ in their amplitudes, so they are never mixed. Coulomb wins a tie.
        name, dressing = _name(channel, pair), max(sorted(rows), key=lambda key: len(rows[key]))
        series = self._inputs.chosen.correlator_points(name, tuple(rows[dressing]))
        sample, table = self._averager.tabulate(series)
        source_times = frozenset(row.source_time for row in rows[dressing])
        return Measured(name, sample, table, _SYMMETRY_OF_CHANNEL[channel], dressing, source_times)

    def glance(self, measured: Measured, count: int) -> dict[str, Values]:
        """The imported correlators of its symmetry and length on a few of its configurations, with NaN for a hole."""
        ids = [c.configuration_id for c in measured.sample.configurations]
        ids, length, tables = ids[:: -(-len(ids) // count)], measured.table.shape[1], {}
        for name, rows in self._inputs.imported_rows_on(tuple(ids)).items():
            alike = (
                x for x in rows if x.symmetry == measured.symmetry and x.first_time + len(x.points) == length
            )
            if 2 * len(values := _mean_over_sources(alike)) > len(ids):
                tables[name] = np.array([values.get(key, [np.nan] * length) for key in ids])
        return tables

    def _of_meson(self, pair: Pair) -> str:
        if not any((sizes := self._sizes(pair)).values()):
            raise self._not_measured()
        if len(sizes) > 1:
            self._averager.findings.warn(
                f"the correlators {', '.join(sizes)} all have the flavours {pair[0].name},{pair[1].name}, and the "
                f"built-in masses use {self._best(pair)}; mass(X) fits another"
            )
        return self._best(pair)

    def _best(self, pair: Pair) -> str:
        """The one on the most configurations. The newest import wins a tie."""
        return max(sizes := self._sizes(pair), key=sizes.__getitem__, default="")

    def _sizes(self, pair: Pair) -> dict[str, int]:
        """On how many configurations each correlator of these flavours is known. --dressing excludes imports."""
        ids, imported = (pair[0].id, pair[1].id), {} if self._dressing else self._inputs.imported_names
        sizes = {
            name: self._inputs.imported_size(name) for name in reversed(imported) if imported[name] == ids
        }
        if rows := self._rows("P", pair):
            sizes[_name("P", pair)] = max(map(len, rows.values()))
        return sizes

    def _rows(self, channel: str, pair: Pair) -> dict[str, list[CorrelatorRow]]:
        found = self._inputs.chosen.correlator_rows(channel, pair)
        return {dressing: rows for dressing, rows in found.items() if self._dressing in (None, dressing)}

    def _not_measured(self) -> NotMeasuredError:
        what = f"{self._dressing or 'meson'} correlators for these flavours"
        return self._averager.not_measured(what, "mesons")

    @once
    def _imported(self, name: str) -> Measured:
        if not (rows := self._inputs.imported_rows(name)):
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
        self._inputs.require_one_version(name, ids := [row.id for row in rows])
        sample, table = self._averager.tabulate(Series(_mean_over_sources(rows), ids))
        return Measured(name, sample, table, rows[-1].symmetry, first=rows[-1].first_time)

    def _why_absent(self, name: str) -> str:
        ensemble, imported = self._ensemble, self._inputs.imported_names
        if name in imported:
            return (
                f"the correlator {name} is not known on any of the chosen configurations of {ensemble.name}"
            )
        if ensemble.parent and name in self._inputs.of(ensemble.parent.name).imported_names:
            return (
                f"the correlator {name} belongs to {ensemble.parent.name}, whose quarks have other masses; "
                f"import it for {ensemble.name} as it was measured there, or the same if it has no quarks"
            )
        pairs = combinations_with_replacement(ensemble.flavours, 2)
        own = [_name(channel, pair) for pair, channel in product(pairs, _SYMMETRY_OF_CHANNEL)]
        return (
            f"{ensemble.name} has no correlator {name!r}; it knows {', '.join([*imported, *own]) or 'none'}"
        )


def built_in_names(ensemble: Ensemble) -> dict[str, tuple[str, Pair]]:
    """P_u_d and the like. The two may come in either order, and be named as flavours or as quarks."""
    flavours = roles(ensemble.flavours) | {f.name: f for f in ensemble.flavours}
    return {
        f"{channel}_{a}_{b}": (channel, _ordered(flavours[a], flavours[b]))
        for channel, a, b in product(_SYMMETRY_OF_CHANNEL, flavours, flavours)
    }


def _ordered(first: Flavour, second: Flavour) -> Pair:
    return (first, second) if first.position <= second.position else (second, first)


def _name(channel: str, pair: Pair) -> str:
    return f"{channel}_{pair[0].name}_{pair[1].name}"


def _mean_over_sources(rows: Iterable[ImportedRow]) -> dict[int, Values]:
    sources = defaultdict(list)
    for row in rows:
        sources[row.configuration_id].append([0.0] * row.first_time + row.points)
    return {key: np.add.reduce(own) / len(own) for key, own in sources.items()}
