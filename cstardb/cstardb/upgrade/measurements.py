"""Repairs the measurements that earlier releases took from runs, and that today's import treats otherwise."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.edits.doubts import raise_doubt
from cstardb.ensembles.comparison import Quark
from cstardb.ensembles.definition import definition_of
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.flow import invqel_of
from cstardb.imports.openqcd.measurements import Measurement, RunReader, measurements_of
from cstardb.imports.run.results import UNSTABLE_RWRAT, has_general_power, stored_from
from cstardb.options.imports import RunHints
from cstardb.physics import QUARKS, listed
from cstardb.storage import bulk_rows, models
from cstardb.storage.activities import UPGRADE, record_activity
from cstardb.upgrade.run_files import ImportedRun, is_of_first_release
from cstardb.upgrade.stored_rows import retract

_STANDS = models.Result.id.not_in(select(models.Retraction.result_id))
_DENSITIES = ("e_plaquette", "e_clover")


def of_other_theories(session: Session, ensemble: models.Ensemble, runs: list[ImportedRun]) -> Iterator[str]:
    wrong, unverified = defaultdict[str, set[int]](set), set[int]()
    for imported in runs:
        judged = False
        with suppress(CstardbError):
            for query, cause in _faults(session, ensemble, imported):
                wrong[cause].update(session.scalars(query))
            judged = any(_still_tells(x, "ms1", imported) for x in measurements_of(imported.run, "ms1"))
        if is_of_first_release(imported.activity) and not judged:
            unverified.update(session.scalars(_stored("ms1", imported).where(_STANDS)))
    for cause, results in wrong.items():
        yield from retract(session, ensemble, results, cause)
    settings = {x for x in ensemble.simulation.further.unimplemented if x.changes == QUARKS}
    if settings and (unverified := unverified.difference(*wrong.values())):
        yield raise_doubt(
            session,
            ensemble,
            "result",
            unverified,
            f"the files of ms1 are gone, so nothing shows that the factors were measured with {listed(settings)}. "
            "If they were not, withdraw them with `cstardb retract factor`",
            spoils="weights",
        )


def _stored(program: str, imported: ImportedRun) -> Select[int]:
    return stored_from(program, imported.replica.id, [imported.activity.id])


def _still_tells(measurement: Measurement, program: str, imported: ImportedRun) -> bool:
    """An input does not speak for a log that is gone."""
    return bool(measurement.logs or (measurement.inputs and f"{program}.log" not in imported.recorded))


def _faults(
    session: Session, ensemble: models.Ensemble, imported: ImportedRun
) -> Iterator[tuple[Select[int], str]]:
    definition, run, factor = definition_of(ensemble), imported.run, models.Factor
    version = imported.activity.parameters.get("openqxd_version")
    reader = RunReader(run, definition, RunHints(openqxd_version=version))
    for program in ("ms1", "ms3", "ms5", "ms6"):
        for x in measurements_of(run, program):
            if _still_tells(x, program, imported) and (cause := x.other_theory(definition)):
                yield _stored(program, imported), f"the values from {x.path} are retracted: {cause}"
    if any(reader.version(x) == (1, 0) for x in measurements_of(run, "ms1")):
        terms = [
            term.id for flavour in filter(has_general_power, ensemble.flavours) for term in flavour.terms
        ]
        unstable = _stored("ms1", imported).where(factor.kind == "RWRAT", factor.term_id.in_(terms))
        yield unstable, f"the factor RWRAT is retracted: {UNSTABLE_RWRAT}"
    if logs := measurements_of(run, "ms2"):
        measured = {quark for x in logs for quark, _ in reader.ranges(x)}
        spectrum, simulation = models.Spectrum, ensemble.simulation
        kinds = _stored("ms2", imported).with_only_columns(spectrum.operator_id, spectrum.kappa).distinct()
        for key, kappa in session.execute(kinds).all() if is_of_first_release(imported.activity) else ():
            dirac = session.get_one(models.DiracOperator, key).parameters
            if not any(
                map(Quark.as_used(simulation.lattice, simulation.groups, kappa, dirac).matches, measured)
            ):
                others = _stored("ms2", imported).where(spectrum.operator_id == key, spectrum.kappa == kappa)
                yield (
                    others,
                    f"the spectral ranges from {logs[0].path} are retracted: they are of another quark",
                )


def with_other_invqel(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity], runs: list[ImportedRun]
) -> Iterator[str]:
    """The U(1) flows of ms5 were stored with its own invqel. The plaquettes tell it, or else its files."""
    if (u1 := ensemble.simulation.u1) is None:
        return
    result, flow, point, own = models.Result, models.Flow, models.FlowPoint, models.Configuration
    query = select(
        result.activity_id, own.replica_id, flow.id, models.GaugeField.plaquette_u1, point.e_plaquette
    )
    query = query.select_from(flow).join(result, result.id == flow.id).join(point)
    query = query.join(own, own.id == flow.configuration_id).join(models.GaugeField)
    query = query.where(flow.gauge_group == "u1", point.t == 0, _STANDS, result.builds_on_id.is_(None))
    groups = defaultdict[tuple[int, int], list[Any]](list)
    for activity_id, replica_id, *row in session.execute(
        query.where(bulk_rows.among(result.activity_id, [x.id for x in activities]))
    ):
        groups[activity_id, replica_id].append(row)
    stated = {(x.activity.id, x.replica.id): _stated_invqel(session, x) for x in runs}
    flows = defaultdict[float, set[int]](set)
    for key, rows in groups.items():
        pairs = ((plaquette, density) for _, plaquette, density in rows if plaquette is not None)
        if invqel := invqel_of(pairs, ensemble.simulation.lattice, u1.invqel) or stated.get(key):
            flows[invqel].update(row[0] for row in rows if invqel != u1.invqel)
    for invqel, ids in flows.items():
        if ids and (ids := ids - set(session.scalars(select(result.builds_on_id).distinct()))):
            factor = (u1.invqel / invqel) ** 2
            reason = f"{len(ids)} U(1) flows were measured with invqel {invqel:g}, and are multiplied by {factor:g}"
            activity = record_activity(session, UPGRADE, {"reason": reason}, about=[ensemble.id])
            for flow_id in sorted(ids):
                _store_scaled(session, flow_id, factor, activity.id)
            yield reason


def _stated_invqel(session: Session, imported: ImportedRun) -> float | None:
    online = select(models.TrajectoryFlow.number).filter_by(replica_id=imported.replica.id, gauge_group="u1")
    with suppress(CstardbError):
        found = measurements_of(imported.run, "ms5")
        if len(found) == 1 and session.scalar(online.limit(1)) is None:
            return found[0].invqel
    return None


def _store_scaled(session: Session, flow_id: int, factor: float, activity_id: int) -> None:
    """The copy is newer, and so current. It falls with its original."""

    def scaled(densities: dict[str, Any] | None) -> dict[str, Any] | None:
        return densities and densities | {name: [factor * x for x in densities[name]] for name in _DENSITIES}

    session.add(copy := models.Result(activity_id=activity_id, builds_on_id=flow_id))
    session.flush()
    flow, point = models.Flow.__table__, models.FlowPoint
    original = session.execute(select(flow).where(flow.c.id == flow_id)).one()
    session.add(models.Flow(**original._asdict() | {"id": copy.id}))
    session.flush()
    points = select(point.t, point.e_plaquette, point.e_clover, point.slices).filter_by(flow_id=flow_id)
    rows = [(copy.id, t, factor * a, factor * b, scaled(x)) for t, a, b, x in session.execute(points)]
    bulk_rows.insert_rows(session, point, "flow_id t e_plaquette e_clover slices", rows)
