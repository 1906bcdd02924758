"""`run mesons`: which correlators are still to be computed, and how they are stored."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace
from sqlalchemy import Row, Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, configurations_of, describe
from cstardb.errors import CstardbError
from cstardb.jobs.kind import (
    SHARED,
    Delivery,
    Intake,
    Keep,
    PlannedTask,
    RejectedResult,
    Share,
    Subject,
    require_as_planned,
)
from cstardb.jobs.needs import FLAVOURS, OF_CONFIGURATION, STANDS, Needs, has_a_row, own_jobs
from cstardb.kinds.measurement import MeasurementKind, require_supported_operator
from cstardb.options.jobs import Mesons
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Correlator, CorrelatorPoint, Ensemble
from cstardb.storage.models.views import current_correlator
from cstardb_compute.schema.mesons import (
    CHANNELS,
    PART,
    Addition,
    Batch,
    Dressing,
    MesonOutput,
    MesonRequest,
    Valence,
)

_Sources = Counter[int | None]
"""How many there are at each time. None stands for random times."""

_RANDOM = "random"


class _Stored(NamedTuple):
    id: int | None
    sources: _Sources


class _Mean(NamedTuple):
    """A correlator, averaged over its sources."""

    sources: _Sources
    values: Sequence[float]

    def joined(self, other: _Mean) -> _Mean:
        m, n = self.sources.total(), other.sources.total()
        values = [(m * x + n * y) / (m + n) for x, y in zip(self.values, other.values, strict=True)]
        return _Mean(self.sources + other.sources, values)

    @property
    def columns(self) -> dict[str, Any]:
        """Those of the table `correlator` that describe the sources."""
        time, *others = self.sources
        by_time = {_RANDOM if t is None else str(t): count for t, count in self.sources.items()}
        return {
            "source_time": None if others else time,
            "sources": self.sources.total(),
            "sources_by_time": by_time if others else None,
        }


_NOTHING = _Stored(None, Counter())

_Pair = tuple[str, str]
_Correlators = dict[tuple[_Pair, str], _Stored]
"""Those of one configuration, by pair and channel."""

# Other programs leave out the pair of a lone quark with itself, which gives no mass.
_MAY_LEAVE_OUT = f"""f.id = g.id AND f.multiplicity = 1
    AND EXISTS (SELECT 1 FROM ensemble_flavour o WHERE o.ensemble_id = e.id AND o.flavour_id <> f.id)
    AND (EXISTS (SELECT 1 FROM imported_correlator x
            WHERE x.ensemble_id = e.id AND x.first_flavour_id IS NOT NULL AND {STANDS})
        OR EXISTS (SELECT 1 FROM ensemble_activity k JOIN activity a ON a.id = k.activity_id
            JOIN result m ON m.activity_id = a.id JOIN correlator x ON x.id = m.id
            WHERE k.ensemble_id = e.id AND a.kind = 'import run' AND {STANDS}))"""
_PAIRS = f"""
    SELECT f.id || '-' || g.id AS piece FROM ensemble_flavour eg JOIN flavour g ON g.id = eg.flavour_id, {FLAVOURS}
        AND eg.ensemble_id = e.id AND f.position <= g.position AND NOT ({_MAY_LEAVE_OUT})"""
_PAIR = "SELECT x.first_flavour_id || '-' || x.second_flavour_id AS piece"


class MesonKind(MeasurementKind[Mesons, MesonRequest]):
    name = "mesons"
    request_type = MesonRequest
    needs = Needs(
        wants=_PAIRS,
        has=f"""{_PAIR} FROM correlator x WHERE {OF_CONFIGURATION} UNION ALL
            {_PAIR} FROM imported_correlator x WHERE x.ensemble_id = e.id AND {OF_CONFIGURATION}""",
        has_any=f"""{has_a_row("correlator", "configuration_id", "c.id")}
            OR {has_a_row("imported_correlator", "configuration_id", "c.id")}""",
        jobs=own_jobs("mesons"),
    )

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        self._check(ensemble)
        tasks, times = [], self._times(ensemble)
        if ensemble.simulation.time_boundary == "open":
            self._check_open(session, ensemble)
        for configuration, correlators in self._unfinished(session, ensemble):
            pairs = tuple(dict.fromkeys(pair for pair, _ in correlators))
            needed = {name for pair in pairs for name in pair}
            quarks = tuple(quark for quark in _valence_quarks(ensemble) if quark.name in needed)
            additions = self._additions(correlators, times) if self.options.add or len(times) > 1 else ()
            request = MesonRequest(
                self.options.max_iterations,
                quarks,
                pairs,
                self.options.dressing,
                self.options.sources,
                times[0],
                tuple(additions),
            )
            tasks.append(PlannedTask.on(configuration, request))
        return tasks

    def warnings(
        self, session: Session, ensemble: models.Ensemble, planned: Sequence[PlannedTask]
    ) -> list[str]:
        if self.options.add:
            return []
        new = Counter(dict.fromkeys(self._times(ensemble), self.options.sources))
        chosen = {task.configuration for task in planned}
        losing = [
            configuration
            for configuration, correlators in self._unfinished(session, ensemble)
            if configuration in chosen and any(stored.sources - new for stored in correlators.values())
        ]
        if not losing:
            return []
        return [
            f"the correlators on configurations {describe(losing)} have more sources, or sources at other times, "
            "and this job replaces them. --add keeps them, and retracting the job brings them back"
        ]

    @staticmethod
    def narrow(request: MesonRequest, subject: Subject, keep: Keep) -> MesonRequest | None:
        def is_kept(pair: _Pair) -> bool:
            correlator = (
                "correlator",
                subject.configuration_id,
                request.dressing,
                *map(subject.flavour_id, pair),
            )
            if request.additions:
                # A sum rests on the current row, so no other job may store a newer one meanwhile.
                return keep(correlator, 0)
            # Whatever the number of sources: the job that ends last would win, even with fewer.
            return all([keep((*correlator, request.source_time), 0), keep(correlator, SHARED)])

        pairs = tuple(filter(is_kept, request.pairs))
        quarks = tuple(quark for quark in request.quarks if any(quark.name in pair for pair in pairs))
        additions = tuple(addition for addition in request.additions if addition.pair in pairs)
        return replace(request, quarks=quarks, pairs=pairs, additions=additions) if pairs else None

    @staticmethod
    def shares(request: MesonRequest) -> Iterator[Share]:
        batches = {batch for wanted in request.wanted for batch in wanted.batches}
        for time in {batch.time for batch in batches}:
            numbers = {number for batch in batches if batch.time == time for number in range(*batch.numbers)}
            yield Share(PART, len(request.quarks), len(numbers))

    @staticmethod
    def store(request: MesonRequest, delivery: Delivery) -> None:
        output = delivery.output(MesonOutput)
        extent = delivery.ensemble.simulation.size_0
        lengths = {len(values) for pair in output.pairs for values in msgspec.structs.astuple(pair)}
        if len(output.pairs) != len(request.pairs) or lengths != {extent}:
            raise RejectedResult("it holds other correlators than the job asked for")
        require_as_planned(set(request.quarks) <= set(_valence_quarks(delivery.ensemble)))
        flavour_ids = {flavour.name: flavour.id for flavour in delivery.ensemble.flavours}
        computed = dict(zip(request.pairs, output.pairs, strict=True))
        for wanted in request.wanted:
            sources = Counter({batch.time: len(range(*batch.numbers)) for batch in wanted.batches})
            mean = _Mean(sources, getattr(computed[wanted.pair], wanted.channel))
            if wanted.extends is not None:
                earlier = delivery.intake.once(_extended_means).get(wanted.extends)
                if earlier is None or len(earlier.values) != extent:
                    raise RejectedResult(
                        "the correlator that it adds to is missing, or lacks some of its times"
                    )
                mean = earlier.joined(mean)
            correlator = delivery.add_result(
                models.Correlator,
                builds_on=wanted.extends,
                configuration_id=delivery.task.configuration_id,
                first_flavour_id=flavour_ids[wanted.pair[0]],
                second_flavour_id=flavour_ids[wanted.pair[1]],
                channel=wanted.channel,
                dressing=request.dressing,
                **mean.columns,
            )
            points = ((correlator, t, x) for t, x in enumerate(mean.values))
            delivery.add_rows(models.CorrelatorPoint, "correlator_id t value", points)

    @staticmethod
    def settings_of_results(ensemble: models.Ensemble) -> Select[*tuple[Any, ...]]:
        view, own = current_correlator.c, [flavour.id for flavour in ensemble.flavours]
        return select(view.id, view.dressing, view.source_time, view.sources, view.sources_by_time).where(
            view.configuration_id.in_(configurations_of(ensemble)),
            view.first_flavour_id.in_(own),
            view.second_flavour_id.in_(own),
        )

    @staticmethod
    def options_of(settings: Row[Any], asked: Mapping[str, Any]) -> dict[str, Any]:
        sources = _sources_of(settings)
        times = [_RANDOM if time is None else time for time in sources]
        return {"dressing": settings.dressing, "sources": max(sources.values()), "x0": times, "add": False}

    def _times(self, ensemble: models.Ensemble) -> list[int | None]:
        """By default the sources lie where the bulk begins, which leaves all of it for the fit."""
        if (x0 := self.options.x0) is None:
            return [ensemble.simulation.lattice.bulk_times[0]]
        return [time if isinstance(time, int) else None for time in (x0 if isinstance(x0, list) else [x0])]

    def _unfinished(
        self, session: Session, ensemble: models.Ensemble
    ) -> Iterator[tuple[Selected, _Correlators]]:
        """Both channels of each pair that lacks sources in either."""
        stored, times = _stored_sources(session, ensemble, self.options.dressing), self._times(ensemble)
        for configuration in self.selection.apply(session, ensemble):
            correlators: _Correlators = {}
            for first, second in combinations_with_replacement(ensemble.flavours, 2):
                key = configuration.configuration_id, first.id, second.id
                own = {((first.name, second.name), x): stored.get((*key, x), _NOTHING) for x in CHANNELS}
                if self.options.again or any(self._lacking(correlator, times) for correlator in own.values()):
                    correlators |= own
            if correlators:
                yield configuration, correlators

    def _lacking(self, stored: _Stored, times: list[int | None]) -> list[int | None]:
        """The times with too few sources."""
        return [time for time in times if stored.sources[time] < self.options.sources]

    def _additions(self, correlators: _Correlators, times: list[int | None]) -> Iterator[Addition]:
        for (pair, channel), stored in correlators.items():
            kept = stored if self.options.add else _NOTHING
            if batches := tuple(
                Batch(t, (kept.sources[t], self.options.sources)) for t in self._lacking(kept, times)
            ):
                joined = {*kept.sources, *times}
                yield Addition(pair, channel, batches, None in joined and len(joined) > 1, kept.id)

    def _check(self, ensemble: models.Ensemble) -> None:
        require_supported_operator(ensemble)
        lattice = ensemble.simulation.lattice
        if not ensemble.flavours:
            raise CstardbError(f"{ensemble.name} has no flavours, and so no mesons")
        if (latest := max(time or 0 for time in self._times(ensemble))) >= lattice.size[0]:
            raise CstardbError(f"the source time must lie between 0 and {lattice.size[0] - 1}, not {latest}")
        for flavour in ensemble.flavours if ensemble.simulation.groups.u1 else ():
            if flavour.operator.qhat and not lattice.cstar:
                raise CstardbError(
                    f"{flavour.name} is charged, and a gauge-invariant charged quark needs C* boundaries"
                )
            if flavour.operator.qhat % 2:
                raise CstardbError(
                    f"{flavour.name} has qhat = {flavour.operator.qhat}, and the dressing needs an even one"
                )

    def _check_open(self, session: Session, ensemble: models.Ensemble) -> None:
        """Without translations in time, correlators from different slices cannot be averaged."""
        (time, *others), extent = self._times(ensemble), ensemble.simulation.size_0
        opening = f"{ensemble.name} has open time boundaries, so"
        if time is None or others:
            raise CstardbError(f"{opening} all sources must lie on one time slice; give one --x0, or none")
        unfinished = (x for _, own in self._unfinished(session, ensemble) for x in own.values())
        if self.options.add and (earlier := {t for x in unfinished for t in x.sources} - {time}):
            raise CstardbError(
                f"{opening} sources at time {time} cannot be added to those at "
                f"{', '.join(sorted('random times' if t is None else str(t) for t in earlier))}; give their --x0"
            )
        margin, stored = (
            max(1, extent // 8),
            _stored_sources(session, ensemble, self.options.dressing).values(),
        )
        # Imported correlators may have their sources nearer, and can be completed.
        is_in_use = time in ensemble.simulation.lattice.quark_times and any(time in x.sources for x in stored)
        if not (margin <= time < extent - margin or is_in_use):
            raise CstardbError(
                f"{opening} the source time must keep away from them, and lie between {margin} and "
                f"{extent - 1 - margin}, not {time}"
            )


def _valence_quarks(ensemble: models.Ensemble) -> list[Valence]:
    return [Valence(f.name, f.operator.parameters, f.kappa) for f in ensemble.flavours]


def _stored_sources(
    session: Session, ensemble: Ensemble, dressing: Dressing
) -> dict[tuple[Any, ...], _Stored]:
    """Of the current correlators, by configuration, the two flavours and the channel."""
    view = current_correlator.c
    key = view.configuration_id, view.first_flavour_id, view.second_flavour_id, view.channel
    query = select(*key, view.id, view.source_time, view.sources, view.sources_by_time).where(
        view.configuration_id.in_(configurations_of(ensemble)),
        view.dressing == dressing,
        view.channel.in_(CHANNELS),
    )
    return {tuple(row[: len(key)]): _Stored(row.id, _sources_of(row)) for row in session.execute(query)}


def _extended_means(intake: Intake) -> dict[int, _Mean]:
    """The correlators that these tasks add to, by id."""
    ids = {x["extends"] for task in intake.tasks for x in task.request.get("additions", ())} - {None}
    rows = select(Correlator.id, Correlator.source_time, Correlator.sources, Correlator.sources_by_time)
    points = select(CorrelatorPoint.correlator_id, CorrelatorPoint.value).order_by(CorrelatorPoint.t)
    means, values = {}, defaultdict(list)
    for batch in batches(ids):
        for key, value in intake.session.execute(
            points.where(among(CorrelatorPoint.correlator_id.expression, batch))
        ):
            values[key].append(value)
        for row in intake.session.execute(rows.where(among(Correlator.id.expression, batch))):
            means[row.id] = _Mean(_sources_of(row), values[row.id])
    return means


def _sources_of(row: Any) -> _Sources:
    if row.sources_by_time is None:
        return Counter({row.source_time: row.sources})
    return Counter({None if t == _RANDOM else int(t): count for t, count in row.sources_by_time.items()})


KIND = MesonKind
