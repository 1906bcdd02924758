"""Repairs what earlier releases stored of an ensemble's physics."""

from collections.abc import Iterator

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from cstardb.edits.dependants import of_wrong_jobs
from cstardb.edits.doubts import raise_doubt
from cstardb.ensembles.definition import add_parameters, replicas_of
from cstardb.imports.openqcd.settings import ANISOTROPY, SMEARING
from cstardb.physics import (
    Further,
    Setting,
    listed,
)
from cstardb.storage import models
from cstardb.storage.activities import UPGRADE, record_activity
from cstardb.upgrade import measurements
from cstardb.upgrade.run_files import ImportedRun, imported_runs, is_of_first_release
from cstardb.upgrade.stored_rows import retract


def overlooked_physics(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """The settings come first, since the jobs and the measurements are judged by them."""
    if ensemble.parent:
        yield from measurements.with_other_invqel(session, ensemble, activities, [])
        return
    runs = list(imported_runs(session, ensemble, activities))
    found: dict[models.Replica, set[Setting]] = {}
    for _, replica, run, _ in runs:
        if run.physics:
            found.setdefault(replica, set()).update(run.physics.gauge.further.settings)
    yield from _store_settings(session, ensemble, found)
    yield from _mark_unchecked(session, ensemble, activities, runs, found)
    yield from _doubt_pooled(session, ensemble, found)
    for reason, results in of_wrong_jobs(session, ensemble, ensemble.simulation.further).items():
        yield from retract(session, ensemble, set(session.scalars(results)), reason)
    yield from measurements.of_other_theories(session, ensemble, runs)
    yield from measurements.with_other_invqel(session, ensemble, activities, runs)


def _of_fastsum(settings: set[Setting]) -> set[Setting]:
    """An input and a log each state all of these, so a file that lacks them shows that they were off."""
    return {x for x in settings if x.section in (SMEARING, ANISOTROPY)}


def _store_settings(
    session: Session, ensemble: models.Ensemble, found: dict[models.Replica, set[Setting]]
) -> Iterator[str]:
    """Where the replicas differ in their smearing, the first that has any speaks for the ensemble."""
    stored = ensemble.simulation.further.settings
    stated = set[Setting]().union(*found.values())
    leading = next(filter(None, map(_of_fastsum, (stored, *found.values()))), set())
    if overlooked := (stated - _of_fastsum(stated) | leading) - stored:
        reason = f"by its files it was simulated with {listed(overlooked)}, which is now stored"
        if _add(session, ensemble, Further(stated_settings=frozenset(overlooked)), reason):
            yield reason


def _mark_unchecked(
    session: Session,
    ensemble: models.Ensemble,
    activities: list[models.Activity],
    runs: list[ImportedRun],
    found: dict[models.Replica, set[Setting]],
) -> Iterator[str]:
    """Only a run of openQCD can be one of openQCD-FASTSUM, and only those of openQ*D had their `.par` read."""
    simulation = ensemble.simulation
    if simulation.u1 or simulation.cstar or simulation.further.unimplemented:
        return
    described = select(models.InputFile.activity_id).where(
        models.InputFile.activity_id.in_([x.id for x in activities if is_of_first_release(x)]),
        models.InputFile.path.like("%.in") | models.InputFile.path.like("%.log"),
    )
    replicas = session.scalars(replicas_of(simulation.id).where(models.Replica.activity_id.in_(described)))
    checked = {x.replica for x in runs if "par" in x.recorded or not is_of_first_release(x.activity)}
    if names := sorted(x.name for x in replicas if x not in found and x not in checked):
        reason = (
            f"the inputs and logs of {', '.join(names)} are gone, so its runs have not been checked for smearing and "
            "anisotropy. Until you import all its runs again, it takes no job and no new replica, "
            "and analyses refuse what jobs have computed of its quarks"
        )
        if entry := _add(session, ensemble, Further(is_unchecked=True), reason):
            yield f"{reason}. If they have neither, run `cstardb undo {entry} --reason TEXT`"


def _add(session: Session, ensemble: models.Ensemble, further: Further, reason: str) -> int | None:
    """Gives the entry of the log, if anything was new."""
    if not (
        new := {name: x for name, x in further.rows.items() if name not in ensemble.simulation.further_rows}
    ):
        return None
    activity = record_activity(session, UPGRADE, {"reason": reason}, about=[ensemble.id])
    add_parameters(ensemble.simulation, new, activity.id)
    return activity.id


def _doubt_pooled(
    session: Session, ensemble: models.Ensemble, found: dict[models.Replica, set[Setting]]
) -> Iterator[str]:
    """Imports of the first release, and all merges, put plain runs beside smeared ones."""
    further, own = ensemble.simulation.further, models.Configuration
    if not (settings := _of_fastsum(further.settings)):
        return
    is_other: ColumnElement[bool] = own.replica_id.in_(
        [replica.id for replica, stated in found.items() if _of_fastsum(stated) != settings]
    )
    if further.in_the_way("generate"):
        is_other |= own.activity_id.in_(select(models.Job.activity_id).filter_by(kind="generate"))
    query = select(own.id, models.Replica.name).join(models.Replica)
    query = query.where(is_other, ~own.removed, models.Replica.simulation_id == ensemble.simulation_id)
    if others := dict(session.execute(query).all()):
        yield raise_doubt(
            session,
            ensemble,
            "configuration",
            others,
            f"it has {listed(settings)}, unlike configurations of {', '.join(sorted(set(others.values())))}. "
            "Take those out with `cstardb config remove`, and give them an ensemble of their own",
        )
