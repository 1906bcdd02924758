"""All that an analysis reads from the catalogue.

The configurations are chosen once. Each kind of row on them is read when it is first needed, and never again.
What comes back are plain values with the ids of their rows, and the rest of the analysis only computes.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import cache, cached_property
from statistics import fmean
from types import MethodType
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np
from sqlalchemy import FromClause, Row, Select, func, select
from sqlalchemy.orm import Session

from cstardb.analysis.formulas.definitions import current_formulas
from cstardb.analysis.names import replaced_on_request
from cstardb.analysis.statistics.quantity import Values
from cstardb.analysis.unavailable import UnavailableError
from cstardb.edits.doubts import require_fitting_jobs
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selected, Selection, configurations_of, is_of
from cstardb.storage.bulk_rows import among, batches, rows_among
from cstardb.storage.models import (
    CorrelatorPoint,
    Ensemble,
    Flavour,
    Flow,
    FlowPoint,
    ImportedCorrelator,
    Job,
    Measurement,
    Result,
    Retraction,
)
from cstardb.storage.models.views import (
    current_correlator,
    current_flow,
    current_imported_correlator,
    current_measurement,
    foreign_job,
    program_run,
)
from cstardb.weights.composition import Weigher, Weighting
from cstardb.weights.rationals import range_warnings

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

Pair = tuple[Flavour, Flavour]
"""In the order of the ensemble."""


def once(
    method: Callable[Concatenate[Any, _Arguments], _Result],
) -> "cached_property[Callable[_Arguments, _Result]]":
    """Remembers what a method has given, for as long as its object lives."""
    return cached_property(lambda self: cast(Any, cache(MethodType(method, self))))


class Series(NamedTuple):
    """What was measured along the chains."""

    values: dict[int, Any]
    """By the id of the configuration."""
    result_ids: Sequence[int] = ()


class FlowRow(NamedTuple):
    configuration_id: int
    id: int
    step: float
    every: int
    t_max: float


class CorrelatorRow(NamedTuple):
    configuration_id: int
    id: int
    source_time: int | None


class ImportedRow(NamedTuple):
    configuration_id: int
    id: int
    symmetry: str
    first_time: int
    points: list[float]


class Chosen:
    """The configurations of an analysis, with the rows that an ensemble and its targets can have in common."""

    def __init__(self, session: Session, ensemble: Ensemble, selection: Selection) -> None:
        self.session, self._ensemble = session, ensemble
        self.configurations = selection.thermalised(session, ensemble)
        self._ids = {c.configuration_id for c in self.configurations}

    def rows(self, view: FromClause, query: Select[*tuple[Any, ...]]) -> list[Row[*tuple[Any, ...]]]:
        """Those on these configurations. The query's first column is their id."""
        rows = self.session.execute(query.where(is_of(view, self._ensemble, self.configurations))).all()
        return [row for row in rows if row[0] in self._ids]

    def plaquettes(self, name: str) -> Series:
        known = ((c.configuration_id, getattr(c, name)) for c in self.configurations)
        return Series({key: value for key, value in known if value is not None})

    @once
    def current_flows(self, group: str) -> list[FlowRow]:
        query = select(*current_flow.c[FlowRow._fields]).filter_by(gauge_group=group)
        return list(map(FlowRow._make, self.rows(current_flow, query)))

    @once
    def all_flows(self, group: str) -> list[FlowRow]:
        """Those that are not retracted, whether current or not. The longest and newest come last."""
        query = select(*Flow.__table__.c[FlowRow._fields]).order_by(Flow.t_max, Flow.id)
        query = query.where(Flow.gauge_group == group, Flow.id.not_in(select(Retraction.result_id)))
        return list(map(FlowRow._make, self.rows(Flow.__table__, query)))

    @once
    def flow_points(self, flow_ids: tuple[int, ...], slices: range | None) -> dict[int, Values]:
        """For each flow, a row for each time: the time, the action density on these slices, and the charge."""
        densities: Any = FlowPoint.slices if slices else FlowPoint.e_clover
        query = select(FlowPoint.flow_id, FlowPoint.t, densities, FlowPoint.charge)
        query, points = query.order_by(FlowPoint.flow_id, FlowPoint.t), defaultdict(list)
        for batch in batches(flow_ids):
            rows = self.session.connection().execute(query.where(among(FlowPoint.flow_id.expression, batch)))
            for key, t, density, charge in rows.all():
                mean = fmean(density["e_clover"][x0] for x0 in slices) if slices else density
                points[key].append((t, mean, charge or 0.0))
        return {key: np.array(own, np.float64) for key, own in points.items()}

    @cached_property
    def flow_ends(self) -> tuple[Series, Series]:
        """The action density and the charge at the end of the shortest SU(3) flow."""
        rows = []
        if flows := self.current_flows("su3"):
            flow, point, shortest = current_flow.c, FlowPoint.__table__.alias().c, min(x.t_max for x in flows)
            time = select(func.max(FlowPoint.t)).where(FlowPoint.flow_id == flow.id, FlowPoint.t <= shortest)
            query = select(flow.configuration_id, flow.id, point.e_clover, point.charge).where(
                flow.gauge_group == "su3", point.flow_id == flow.id, point.t == time.scalar_subquery()
            )
            rows = self.rows(current_flow, query)
        charged = [row for row in rows if row.charge is not None]
        return (
            Series({row[0]: row.e_clover for row in rows}, [row.id for row in rows]),
            Series({row[0]: row.charge for row in charged}, [row.id for row in charged]),
        )

    @once
    def correlator_rows(self, channel: str, pair: Pair) -> dict[str, list[CorrelatorRow]]:
        """Those that `run mesons` or ms6 measured, by their dressing."""
        view, found = current_correlator.c, defaultdict(list)
        query = select(*view[CorrelatorRow._fields], view.dressing).order_by(view.id)
        query = query.filter_by(first_flavour_id=pair[0].id, second_flavour_id=pair[1].id, channel=channel)
        for *row, dressing in self.rows(current_correlator, query):
            found[dressing].append(CorrelatorRow._make(row))
        return dict(found)

    @once
    def correlator_points(self, name: str, rows: tuple[CorrelatorRow, ...]) -> Series:
        point, extent = CorrelatorPoint, self._ensemble.simulation.size_0
        query = select(point.value).where(point.t < extent).order_by(point.correlator_id, point.t)
        connection, ids, values = self.session.connection(), [row.id for row in rows], list[float]()
        for batch in batches(ids):
            values += connection.scalars(query.where(among(point.correlator_id.expression, batch))).all()
        if len(values) != len(ids) * extent:
            raise UnavailableError(f"some correlators of {name} lack some of their {extent} times")
        table = np.reshape(values, (-1, extent))
        return Series({row.configuration_id: own for row, own in zip(rows, table, strict=True)}, ids)


class Inputs:
    """The rows of one ensemble or target on the chosen configurations."""

    def __init__(self, ensemble: Ensemble, chosen: Chosen) -> None:
        self.ensemble, self.chosen, self._session = ensemble, chosen, chosen.session
        self._columns: dict[str, Series] = {}

    @classmethod
    def select(cls, session: Session, ensemble: Ensemble, selection: Selection) -> "Inputs":
        return cls(ensemble, Chosen(session, ensemble, selection))

    @property
    def configurations(self) -> list[Selected]:
        return self.chosen.configurations

    @once
    def of(self, name: str) -> "Inputs":
        """The choice of configurations holds for the ensemble and its targets. Others have their own numbers."""
        other = find_ensemble(self._session, name)
        if other.simulation_id == self.ensemble.simulation_id:
            return Inputs(other, self.chosen)
        return Inputs.select(self._session, other, Selection())

    def formulas(self) -> dict[str, str]:
        return current_formulas(self._session)

    @once
    def weigher(self, weighting: Weighting) -> Weigher:
        return Weigher(self._session, self.ensemble, weighting, self.configurations)

    @cached_property
    def column_names(self) -> list[str]:
        return sorted(name for name, is_foreign in self._all_column_names if not is_foreign)

    @property
    def columns_of_other_quarks(self) -> set[str]:
        return {name for name, is_foreign in self._all_column_names if is_foreign}

    @cached_property
    def _all_column_names(self) -> Sequence[Row[str, bool]]:
        foreign = select(foreign_job.c.activity_id).filter_by(ensemble_id=self.ensemble.id)
        query = select(Measurement.name, Result.activity_id.in_(foreign)).join(Result)
        query = query.where(
            Measurement.configuration_id.in_(configurations_of(self.ensemble)),
            ~select(Retraction).where(Retraction.result_id == Measurement.id).exists(),
        )
        return self._session.execute(query.distinct()).all()

    @cached_property
    def replaced_on_request(self) -> set[str]:
        return replaced_on_request(self._session, self.ensemble)

    def columns(self, names: Sequence[str]) -> dict[str, Series]:
        if unread := {name: list[Any]() for name in names if name not in self._columns}:
            view = current_measurement.c
            query = select(view.configuration_id, view.id, view.name, view.value)
            query = query.where(view.name.in_(unread), view.ensemble_id == self.ensemble.id)
            for row in self.chosen.rows(current_measurement, query):
                unread[row[2]].append(row)
            for name, rows in unread.items():
                self._columns[name] = Series({row[0]: row[3] for row in rows}, [row[1] for row in rows])
        return {name: self._columns[name] for name in names}

    @cached_property
    def imported_names(self) -> dict[str, tuple[int | None, int | None]]:
        return imported_names(self._session, self.ensemble)

    @once
    def imported_size(self, name: str) -> int:
        """The number of configurations that have this imported correlator."""
        view = current_imported_correlator
        query = select(view.c.configuration_id).filter_by(ensemble_id=self.ensemble.id, name=name)
        return len(self.chosen.rows(view, query.distinct()))

    def imported_rows(self, name: str) -> list[ImportedRow]:
        """One for each source."""
        view = current_imported_correlator
        query = select(*view.c[ImportedRow._fields]).filter_by(ensemble_id=self.ensemble.id, name=name)
        return list(map(ImportedRow._make, self.chosen.rows(view, query.order_by(view.c.id))))

    @once
    def imported_rows_on(self, configuration_ids: tuple[int, ...]) -> dict[str, list[ImportedRow]]:
        """Those of all imported correlators on a few configurations, by name."""
        view, found = current_imported_correlator.c, defaultdict(list)
        query = select(view.name, *view[ImportedRow._fields]).filter_by(ensemble_id=self.ensemble.id)
        for name, *row in self._session.execute(query.where(among(view.configuration_id, configuration_ids))):
            found[name].append(ImportedRow._make(row))
        return dict(found)

    def require_fitting_jobs(self, result_ids: Iterable[int]) -> None:
        require_fitting_jobs(self._session, self.ensemble, result_ids)

    def require_one_version(self, name: str, result_ids: Sequence[int]) -> None:
        """Of the rows of one value or correlator. Two versions may compute different things under one name."""
        query = select(Job.id, Job.program, Job.fingerprint).where(Job.program.is_not(None)).distinct()
        query = query.join(Result, Result.activity_id == Job.activity_id)
        jobs = sorted(set(rows_among(self._session, query, Result.id, result_ids)))
        if earlier := [job for job in jobs if job.fingerprint != jobs[-1].fingerprint]:
            other, newest = earlier[-1], jobs[-1]
            what = f"the programs {other.program} and {newest.program}"
            if other.program == newest.program:
                what = f"two versions of the program {newest.program}"
            raise UnavailableError(
                f"{name} would average the results of {what}, from the jobs {other.id} and {newest.id}. Finish the "
                f"newer one with `cstardb run program`, or withdraw the older with `cstardb retract job {other.id}`"
            )

    def warnings(self, used: Container[int]) -> Iterator[str]:
        """Of spectra that are out of range, and of used results from an earlier version of a user's program."""
        session, run = self._session, program_run.c
        yield from range_warnings(session, self.ensemble, self.configurations)
        query = select(run.program, run.fingerprint, run.job_id).filter_by(ensemble_id=self.ensemble.id)
        jobs = session.execute(query.distinct().order_by(run.job_id)).all()
        newest = {program: fingerprint for program, fingerprint, _ in jobs}
        for program, fingerprint, job_id in jobs:
            if fingerprint == newest[program]:
                continue
            results = select(Result.id).filter_by(activity_id=session.get_one(Job, job_id).activity_id)
            if count := sum(key in used for key in session.scalars(results)):
                yield (
                    f"{count} of the results are from job {job_id}, which ran an earlier version of the program "
                    f"{program}; `cstardb run program` replaces them, and `cstardb retract job {job_id}` withdraws them"
                )


def imported_names(session: Session, ensemble: Ensemble) -> dict[str, tuple[int | None, int | None]]:
    """With the ids of the two flavours of each, from the oldest correlator to the newest."""
    row = ImportedCorrelator
    standing = ~select(Retraction).where(Retraction.result_id == row.id).exists()
    newest = select(func.max(row.id)).where(row.ensemble_id == ensemble.id, standing).group_by(row.name)
    query = select(row.name, row.first_flavour_id, row.second_flavour_id).where(row.id.in_(newest))
    return {name: (first, second) for name, first, second in session.execute(query.order_by(row.id))}
