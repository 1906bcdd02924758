"""Repairs the measurements that earlier releases took from runs, and that today's import treats otherwise."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.comparison import Quark
from cstardb.ensembles.definition import definition_of
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.flow import invqel_of
from cstardb.imports.openqcd.measurements import Measurement, RunReader, measurements_of
from cstardb.imports.run.results import UNSTABLE_RWRAT, has_general_power, stored_from
from cstardb.options.imports import RunHints
from cstardb.physics import QUARKS, listed
from cstardb.storage import bulk_rows, models
from cstardb.upgrade.old_rows import IS_UNRETRACTED, OldRows
from cstardb.upgrade.run_files import ImportedRun, is_of_first_release

_DENSITIES = ("e_plaquette", "e_clover")


def of_other_theories(old: OldRows, runs: list[ImportedRun]) -> None:
    session, ensemble = old.session, old.ensemble
    wrong, unverified = defaultdict[str, set[int]](set), set[int]()
    for imported in runs:
        judged = False
        with suppress(CstardbError):
            for query, cause in _faults(session, ensemble, imported):
                wrong[cause].update(session.scalars(query))
            judged = any(_still_tells(x, "ms1", imported) for x in measurements_of(imported.run, "ms1"))
        if is_of_first_release(imported.activity) and not judged:
            unverified.update(session.scalars(_stored("ms1", imported).where(IS_UNRETRACTED)))
    for cause, results in wrong.items():
        old.retract(results, cause)
    if settings := {x for x in ensemble.simulation.further.unimplemented if x.changes == QUARKS}:
        reason = (
            f"the files of ms1 are gone, so nothing shows that the factors were measured with {listed(settings)}. "
            "If they were not, withdraw them with `cstardb retract factor`"
        )
        old.doubt("result", unverified.difference(*wrong.values()), reason, spoils="weights")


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
        if is_of_first_release(imported.activity):
            for others in _of_other_quarks(session, ensemble.simulation, _stored("ms2", imported), measured):
                yield (
                    others,
                    f"the spectral ranges from {logs[0].path} are retracted: they are of another quark",
                )


def _of_other_quarks(
    session: Session, simulation: models.Simulation, spectra: Select[int], measured: set[Quark]
) -> Iterator[Select[int]]:
    operator_id, kappa = models.Spectrum.operator_id, models.Spectrum.kappa
    for row in session.execute(spectra.with_only_columns(operator_id, kappa).distinct()).all():
        dirac = session.get_one(models.DiracOperator, row.operator_id).parameters
        quark = Quark.as_used(simulation.lattice, simulation.groups, row.kappa, dirac)
        if not any(map(quark.matches, measured)):
            yield spectra.where(operator_id == row.operator_id, kappa == row.kappa)


def with_other_invqel(old: OldRows, runs: list[ImportedRun]) -> None:
    """The U(1) flows of ms5 were stored with its own invqel. The plaquettes tell it, or else its files."""
    session, simulation = old.session, old.ensemble.simulation
    if (u1 := simulation.u1) is None:
        return
    result, flow, point, own = models.Result, models.Flow, models.FlowPoint, models.Configuration
    query = select(
        result.activity_id, own.replica_id, flow.id, models.GaugeField.plaquette_u1, point.e_plaquette
    )
    query = query.select_from(flow).join(result, result.id == flow.id).join(point)
    query = query.join(own, own.id == flow.configuration_id).join(models.GaugeField)
    query = query.where(flow.gauge_group == "u1", point.t == 0, IS_UNRETRACTED, result.builds_on_id.is_(None))
    groups = defaultdict[tuple[int, int], list[Any]](list)
    for activity_id, replica_id, *row in session.execute(query.where(old.made(result))):
        groups[activity_id, replica_id].append(row)
    stated = {(x.activity.id, x.replica.id): _stated_invqel(session, x) for x in runs}
    flows = defaultdict[float, set[int]](set)
    for key, rows in groups.items():
        pairs = ((plaquette, density) for _, plaquette, density in rows if plaquette is not None)
        if invqel := invqel_of(pairs, simulation.lattice, u1.invqel) or stated.get(key):
            flows[invqel].update(row[0] for row in rows if invqel != u1.invqel)
    for invqel, ids in flows.items():
        if ids and (ids := ids - set(session.scalars(select(result.builds_on_id).distinct()))):
            factor = (u1.invqel / invqel) ** 2
            reason = f"{len(ids)} U(1) flows were measured with invqel {invqel:g}, and are multiplied by {factor:g}"
            _store_scaled(session, sorted(ids), factor, old.record(reason))
            old.remarks.append(reason)


def _stated_invqel(session: Session, imported: ImportedRun) -> float | None:
    online = select(models.TrajectoryFlow.number).filter_by(replica_id=imported.replica.id, gauge_group="u1")
    with suppress(CstardbError):
        found = measurements_of(imported.run, "ms5")
        if len(found) == 1 and session.scalar(online.limit(1)) is None:
            return found[0].invqel
    return None


def _store_scaled(session: Session, flow_ids: list[int], factor: float, activity_id: int) -> None:
    """The copies are newer, and so current."""

    def scaled(densities: dict[str, Any] | None) -> dict[str, Any] | None:
        return densities and densities | {name: [factor * x for x in densities[name]] for name in _DENSITIES}

    flow, point = models.Flow, models.FlowPoint
    flows = bulk_rows.rows_among(session, select(flow.__table__).order_by(flow.id), flow.id, flow_ids)
    copies = bulk_rows.insert_copies(session, flow, [x._asdict() for x in flows], activity_id)
    for original, copy in zip(flow_ids, copies, strict=True):
        points = select(point.t, point.e_plaquette, point.e_clover, point.slices).filter_by(flow_id=original)
        rows = [(copy, t, factor * a, factor * b, scaled(x)) for t, a, b, x in session.execute(points)]
        bulk_rows.insert_rows(session, point, "flow_id t e_plaquette e_clover slices", rows)
