"""Stores the history of a run, and joins its measurements to its configurations and flavours."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sqlalchemy import Select, select

from cstardb.edits.dependants import retractions
from cstardb.ensembles.comparison import Quark
from cstardb.ensembles.definition import family_of, rational_of
from cstardb.ensembles.registration import StoredReplica
from cstardb.ensembles.standing.supplies import history_rows
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.measurements import Factors, LabelledFlow, RunData
from cstardb.imports.openqcd.ms1 import (
    TERMS,
    FactorFile,
    FactorType,
    SeaFlavour,
    Share,
    named_shares,
    share_out,
)
from cstardb.imports.openqcd.ms6 import CHANNELS, CorrelatorFile
from cstardb.imports.openqcd.trajectories import Step
from cstardb.imports.run.definition import fill_in_rational, term_of
from cstardb.imports.store import Incoming, Kind, Store
from cstardb.storage import bulk_rows, models
from cstardb.storage.editing import apply_steps
from cstardb.weights.source_estimates import combine


class _Estimate(float):
    """ln W, with the values from single sources that it is made of."""

    values: frozenset[float]
    sources: int

    @classmethod
    def of(cls, ln_w: float, parts: Mapping[str, Sequence[float]] | None) -> Self:
        estimate, lists = cls(ln_w), (parts or {}).values()
        estimate.values = frozenset(value for part in lists for value in part if value)
        estimate.sources = min(map(len, lists), default=0)
        return estimate


def _are_two_estimates(first: _Estimate, second: _Estimate) -> bool:
    """Other random sources share no value. More sources from the same seed may share some."""
    return first.sources != second.sources or first.values.isdisjoint(second.values)


def _are_two_correlators(first: ArrayLike, second: ArrayLike) -> bool:
    """Other sources share no value, but for the zeros on a boundary."""
    return not np.any(np.equal(first, second) & np.not_equal(first, 0))


def _are_two_flows(step: float, order: int, first: Sequence[float], second: Sequence[float]) -> bool:
    """They start from the same field, and drift apart by no more than the error of the integrator.

    On 4⁴ the online flow and ms3 of openQCD 2.4.2 differ by up to step^order, with each of the three integrators.
    """
    tolerance = max(10 * step**order, 1e-4)
    return bool(np.isclose(first[0], second[0], rtol=1e-9) and np.allclose(first, second, rtol=tolerance))


_FACTORS = Kind(
    "factors", models.Factor, "configuration_id term_id", "kind ln_w ln_w_error sources estimates", "superseded",
    lambda a, b: math.isclose(a, b, rel_tol=1e-13, abs_tol=1e-13), _are_two_estimates, lambda x: x.sources,
)  # fmt: skip
# A computed range is more accurate than the three digits of a log.
# The power method comes to the lower end from above, so of two logs the one with the lower value is better.
_SPECTRA = Kind(
    "spectra", models.Spectrum, "field_id operator_id kappa", "qhat_min qhat_max", "kept",
    lambda a, b: math.isclose(a, b, rel_tol=0.05), lambda _a, _b: True, lambda low: -low,
)  # fmt: skip
_FLOWS = Kind(
    "flows", models.Flow, "configuration_id gauge_group step every t_max", "", "compared",
    lambda a, b: bool(np.allclose(a, b, rtol=1e-9, atol=1e-12)),
)  # fmt: skip
_CORRELATORS = Kind(
    "correlators", models.Correlator, "configuration_id first_flavour_id second_flavour_id channel dressing",
    "source_time sources", "superseded", np.array_equal, _are_two_correlators,
)  # fmt: skip

_TABLES: dict[str, Any] = {"ms1": models.Factor, "ms2": models.Spectrum, "ms6": models.Correlator}
_Rows = Mapping[tuple[Any, ...], tuple[Any, ...]]

UNSTABLE_RWRAT = (
    "openQ*D 1.0 is numerically unstable for powers other than -1/2. "
    "`cstardb run reweight` computes it, and so does the ms1 of openQ*D 1.1"
)


def has_general_power(flavour: models.Flavour) -> bool:
    return flavour.rational is not None and flavour.rational.power_denominator > 2


def stored_from(program: str, replica_id: int, imports: Iterable[int] | Select[int]) -> Select[int]:
    """The results of this program's kind. They do not tell which of two such files they came from."""
    model, own = _TABLES.get(program, models.Flow), models.Configuration
    link = model.field_id == own.field_id if program == "ms2" else model.configuration_id == own.id
    query = select(model.id).join(own, link).join(models.Result, models.Result.id == model.id)
    query = query.where(own.replica_id == replica_id, models.Result.activity_id.in_(imports))
    if model is models.Flow:
        return query.where(model.gauge_group == ("u1" if program == "ms5" else "su3"))
    return query


class RunResults:
    def __init__(
        self, store: Store, ensemble: models.Ensemble, replica: StoredReplica, data: RunData
    ) -> None:
        self._store, self._ensemble, self._replica, self._data = store, ensemble, replica, data
        self._simulation, self._warn = ensemble.simulation, store.journal.warn
        self._theories = family_of(store.session, ensemble)
        is_near = models.Configuration.number.between(
            min(data.mentions, default=0), max(data.mentions, default=0)
        )
        self._own = select(models.Configuration.id).filter_by(replica_id=replica.id).where(is_near)

    def store_all(self) -> None:
        self._store_history()
        self._retract_strangers()
        self.store_measurements()

    def store_measurements(self) -> None:
        self._store_factors()
        self._store_spectra()
        self._store_flows()
        self._store_correlators()

    def _store_history(self) -> None:
        data, store = self._data, self._store
        last = data.last_safe_trajectory or math.inf
        steps = {(number,): tuple(step) for number, step in data.history.items() if number <= last}
        if waiting := len(data.history) - len(steps):
            self._warn(
                f"the last {waiting} trajectories of {self._replica.name} wait for the next configuration, "
                "since a restart would repeat them"
            )
        added = self._append(models.Trajectory, "number", " ".join(Step._fields), steps)
        store.count("trajectories", len(added), len(steps))
        for flow in (x.file for x in data.flows if x.labels == "trajectory"):
            points = {
                (label, flow.group, t): values
                for position, label in enumerate(flow.labels)
                if label <= last
                for t, values in zip(flow.times, flow.points(position), strict=True)
            }
            added = self._append(
                models.TrajectoryFlow, "number gauge_group t", "e_clover e_plaquette charge", points
            )
            store.count(
                "flows of trajectories", len({key[0] for key in added}), len({key[0] for key in points})
            )

    def _append(self, model: Any, key: str, rest: str, rows: _Rows) -> _Rows:
        """A history is never changed, not even by --again: other trajectories are another chain."""
        store, replica = self._store, self._replica
        size, columns = len(key.split()), [getattr(model, name) for name in f"{key} {rest}".split()]
        query = select(*columns).filter_by(replica_id=replica.id)
        known = {row[:size]: row[size:] for row in store.session.execute(query)}
        for own, values in rows.items():
            if known.get(own, values) != values:
                raise CstardbError(
                    f"the record of trajectory {own[0]} of {replica.name} differs from the one imported before; "
                    "nothing was stored. A run that was redone needs another name or another ensemble"
                )
        for number, *group in (own[:2] for own in rows):
            store.supply.add(replica.id, history_rows(model.__tablename__, *group), [number])
        new = {own: values for own, values in rows.items() if own not in known}
        complete = ((replica.id, store.activity_id, *own, *values) for own, values in new.items())
        bulk_rows.insert_rows(store.session, model, f"replica_id activity_id {key} {rest}", complete)
        return new

    def _retract_strangers(self) -> None:
        """What was stored from a file that turns out to be of another theory. It is known by its contents."""
        session, file = self._store.session, models.InputFile
        own = select(models.EnsembleActivity.activity_id).filter_by(ensemble_id=self._ensemble.id)
        for program, path, sha256, cause in self._data.strangers:
            imports = select(file.activity_id).filter_by(sha256=sha256).where(file.activity_id.in_(own))
            results = set(session.scalars(stored_from(program, self._replica.id, imports)))
            if steps := retractions(session, results, f"{path}: {cause}"):
                apply_steps(session, self._store.activity_id, steps)
                self._warn(f"what earlier imports stored from {path} is retracted")

    def _store_factors(self) -> None:
        if rows := [row for factors in self._data.factors for row in self._factor_rows(factors)]:
            factor = models.Factor
            is_own = factor.configuration_id.in_(self._own)
            known = self._store.session.execute(
                select(factor.id, factor.ln_w, factor.estimates).where(is_own)
            )
            estimates = {key: _Estimate.of(ln_w, parts) for key, ln_w, parts in known}
            self._store.add(
                _FACTORS, rows, self._store.earlier(_FACTORS, factor.id, is_own, points=estimates)
            )

    def _store_spectra(self) -> None:
        rows, flavours = [], {f: self._quark(f) for theory in self._theories for f in theory.flavours}
        for quark, x in self._data.ranges:
            flavour = next((f for f, own in flavours.items() if own.matches(quark)), None)
            if flavour is None:
                self._warn_of_other_quark(f"the spectral ranges of {self._replica.name}", quark)
            elif x.number in self._data.mentions:
                key = self._replica.configurations[x.number].field_id, flavour.operator_id, flavour.kappa
                what = f"the spectral range of {flavour.name} on {self._replica.label(x.number)}"
                rows.append(Incoming(key, x.low, (x.low, x.high), x.place, what, x.path))
        fields = self._own.with_only_columns(models.Configuration.field_id)
        earlier = self._store.earlier(
            _SPECTRA, models.Spectrum.qhat_min, models.Spectrum.field_id.in_(fields)
        )
        self._store.add(_SPECTRA, rows, earlier)

    def _store_flows(self) -> None:
        alike = defaultdict(list)
        for flow in self._data.flows:
            alike[flow.file.group, flow.file.step, flow.file.every, flow.file.times[-1]].append(flow)
        # Of equally long flows the newest is current, and that should be the one from ms3.
        for settings, flows in sorted(alike.items(), key=lambda item: item[1][0].labels == "configuration"):
            self._store_alike_flows(settings, flows)

    def _store_alike_flows(self, settings: tuple[str, float, int, float], flows: list[LabelledFlow]) -> None:
        (group, step, *_), point = settings, models.FlowPoint
        kind = replace(_FLOWS, repeats=partial(_are_two_flows, step, min(x.order for x in flows)))
        rows, records = [], {}
        for file, _, numbers, _ in flows:
            for position, number, configuration_id in self._joined(numbers):
                what, path = f"the flow of {self._replica.label(number)}", str(file.path)
                curve = file.e_clover[position].mean(axis=1)
                rows.append(Incoming((configuration_id, *settings), curve, (), path, what, path))
                records[configuration_id, path] = file, position
        earlier = self._earlier(
            kind, point.flow_id, point.t, point.e_clover, models.Flow.gauge_group == group
        )
        # Periodic time averages over all slices, and they would take a hundred times the space.
        keeps_slices = self._simulation.time_boundary != "periodic"
        added = ((key, *records[row.key[0], row.place]) for key, row in self._store.add(kind, rows, earlier))
        points = (
            (flow_id, t, *values, file.slices(position, n) if keeps_slices else None)
            for flow_id, file, position in added
            for n, (t, values) in enumerate(zip(file.times, file.points(position), strict=True))
        )
        bulk_rows.insert_rows(
            self._store.session, point, "flow_id t e_clover e_plaquette charge slices", points
        )

    def _store_correlators(self) -> None:
        files = sorted(self._data.correlators, key=lambda file: -file.sources)
        if rows := [row for file in files for row in self._correlator_rows(file)]:
            point = models.CorrelatorPoint
            added = self._store.add(
                _CORRELATORS, rows, self._earlier(_CORRELATORS, point.correlator_id, point.t, point.value)
            )
            points = ((key, t, value) for key, row in added for t, value in enumerate(row.value.tolist()))
            bulk_rows.insert_rows(self._store.session, point, "correlator_id t value", points)

    def _factor_rows(self, factors: Factors) -> Iterator[Incoming]:
        file, types, version = factors
        for share in self._shares(file, types):
            flavour = next(f for f in self._ensemble.flavours if f.name == share.flavour)
            if share.rational and flavour.rational is None:
                fill_in_rational(self._store, flavour, share.rational)
            term = term_of(self._store, flavour, share.term)
            if version == (1, 0) and share.kind == "RWRAT" and has_general_power(flavour):
                self._warn(f"{file.path}: the factor RWRAT of {flavour.name} is not stored: {UNSTABLE_RWRAT}")
                continue
            for position, number, configuration_id in self._joined(file.numbers):
                estimates = {
                    f"factor {place}, part {part}": sources
                    for place in share.places
                    for part, sources in enumerate(file.logarithms[place][position].tolist())
                }
                ln_w, error = combine(estimates)
                estimate = _Estimate.of(ln_w, estimates)
                rest = share.kind, ln_w, error, estimate.sources, estimates
                what = f"the factor {share.kind} of {flavour.name} on {self._replica.label(number)}"
                yield Incoming(
                    (configuration_id, term.id), estimate, rest, str(file.path), what, str(file.path)
                )

    def _shares(self, file: FactorFile, types: list[FactorType | None] | str) -> list[Share]:
        flavours = [
            SeaFlavour(
                f.name,
                self._quark(f),
                f.multiplicity,
                rational_of(f) if f.rational else None,
                self._simulation.further.sea(f.position),
            )
            for f in self._ensemble.flavours
        ]
        if isinstance(types, str):
            return named_shares(types, file, flavours)
        shares = share_out(types, flavours, self._simulation.lattice.copies)
        for place in sorted(set(range(len(types))) - {place for share in shares for place in share.places}):
            if found := types[place]:
                self._warn(
                    f"{file.path}: factor {place} ({found.name}, {found.quark}) is not stored: it is surplus, "
                    f"or its quark, twisted mass or approximation is not one that {self._ensemble.name} simulated"
                )
            else:
                self._warn(
                    f"{file.path}: factor {place} is not stored: its type is none of {', '.join(TERMS)}"
                )
        return shares

    def _correlator_rows(self, file: CorrelatorFile) -> Iterator[Incoming]:
        used = set[int]()
        pairs = {
            pair for theory in self._theories for pair in combinations_with_replacement(theory.flavours, 2)
        }
        for first, second in sorted(pairs, key=lambda pair: (pair[0].id, pair[1].id)):
            left, right = (
                [n for n, x in enumerate(file.quarks) if x and x.matches(self._quark(f))]
                for f in (first, second)
            )
            used.update(left, right)
            if not (found := [(i, j) for i in left for j in right if (min(i, j), max(i, j)) in file.values]):
                continue
            i, j = min(found, key=lambda pair: pair[0] > pair[1])
            # Swapping the quarks conjugates the contraction, and the spatial channels are its imaginary part.
            values = (
                file.values[i, j] if i <= j else file.values[j, i] * np.array([[1], [1], [-1], [-1], [-1]])
            )
            for position, number, configuration_id in self._joined(file.numbers):
                what = f"the correlator of {first.name},{second.name} on {self._replica.label(number)}"
                for channel, own in zip(CHANNELS, values[position], strict=True):
                    key = configuration_id, first.id, second.id, channel, file.dressing
                    yield Incoming(
                        key, own, (file.source_time, file.sources), str(file.path), what, str(file.path)
                    )
        for place in sorted(set(range(len(file.quarks))) - used):
            self._warn_of_other_quark(f"{file.path}: the correlators", file.quarks[place] or "a twisted mass")

    def _joined(self, numbers: list[int] | list[int | None]) -> Iterator[tuple[int, int, int]]:
        """The position of each record that is stored, with the number and the id of its configuration."""
        for position, number in enumerate(numbers):
            if number is not None and number in self._data.mentions:
                yield position, number, self._replica.configurations[number].id

    def _earlier(self, kind: Kind, owner: Any, time: Any, value: Any, *conditions: Any) -> Any:
        """For results whose values are in a table of points."""
        model, points = kind.model, defaultdict(list)
        conditions = (model.configuration_id.in_(self._own), *conditions)
        query = select(owner, value).join(model, model.id == owner).where(*conditions).order_by(owner, time)
        for result_id, x in self._store.session.execute(query):
            points[result_id].append(x)
        return self._store.earlier(kind, model.id, *conditions, points=points)

    def _quark(self, flavour: models.Flavour) -> Quark:
        simulation, sea = self._simulation, self._simulation.further.sea(flavour.position)
        return Quark.as_used(
            simulation.lattice, simulation.groups, flavour.kappa, flavour.operator.parameters, sea.final_cF
        )

    def _warn_of_other_quark(self, what: str, quark: object) -> None:
        self._warn(
            f"{what} for a quark with {quark} are not stored: it is no flavour of {self._ensemble.name} or of a "
            "target. After `target add`, import again"
        )
