"""Repairs what earlier releases stored of an ensemble's physics."""

from sqlalchemy import ColumnElement, select

from cstardb.edits.dependants import of_wrong_jobs
from cstardb.ensembles.definition import add_parameters, replicas_of
from cstardb.ensembles.selection import configurations_of
from cstardb.imports.openqcd.settings import ANISOTROPY, SMEARING
from cstardb.physics import Further, Setting, listed
from cstardb.storage import models
from cstardb.upgrade import measurements
from cstardb.upgrade.old_rows import OldRows
from cstardb.upgrade.run_files import ImportedRun, imported_runs, is_of_first_release

_Settings = dict[models.Replica, set[Setting]]
"""What the files of each replica state, if they are still there."""


def overlooked_physics(old: OldRows) -> None:
    """The settings come first, since the jobs and the measurements are judged by them."""
    session, ensemble = old.session, old.ensemble
    if ensemble.parent:
        measurements.with_other_invqel(old, [])
        return
    runs, found = list(imported_runs(session, ensemble, old.activities)), _Settings()
    for _, replica, run, _ in runs:
        if run.physics:
            found.setdefault(replica, set()).update(run.physics.gauge.further.settings)
    _store_settings(old, found)
    _mark_unchecked(old, runs, found)
    _doubt_pooled(old, found)
    for reason, results in of_wrong_jobs(session, ensemble, ensemble.simulation.further).items():
        old.retract(session.scalars(results), reason)
    measurements.of_other_theories(old, runs)
    measurements.with_other_invqel(old, runs)


def _of_fastsum(settings: set[Setting]) -> set[Setting]:
    """An input and a log each state all of these, so a file that lacks them shows that they were off."""
    return {x for x in settings if x.section in (SMEARING, ANISOTROPY)}


def _store_settings(old: OldRows, found: _Settings) -> None:
    """Where the replicas differ in their smearing, the first that has any speaks for the ensemble."""
    stored = old.ensemble.simulation.further.settings
    stated = set[Setting]().union(*found.values())
    leading = next(filter(None, map(_of_fastsum, (stored, *found.values()))), set())
    if overlooked := (stated - _of_fastsum(stated) | leading) - stored:
        reason = f"by its files it was simulated with {listed(overlooked)}, which is now stored"
        if _add(old, Further(stated_settings=frozenset(overlooked)), reason):
            old.remarks.append(reason)


def _mark_unchecked(old: OldRows, runs: list[ImportedRun], found: _Settings) -> None:
    """Only a run of openQCD can be one of openQCD-FASTSUM, and only those of openQ*D had their `.par` read."""
    session, simulation = old.session, old.ensemble.simulation
    if simulation.u1 or simulation.cstar or simulation.further.unimplemented:
        return
    described = select(models.InputFile.activity_id).where(
        models.InputFile.activity_id.in_([x.id for x in old.activities if is_of_first_release(x)]),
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
        if entry := _add(old, Further(is_unchecked=True), reason):
            old.remarks.append(f"{reason}. If they have neither, run `cstardb undo {entry} --reason TEXT`")


def _add(old: OldRows, further: Further, reason: str) -> int | None:
    """Gives the entry of the log, if anything was new."""
    simulation = old.ensemble.simulation
    if not (new := {name: x for name, x in further.rows.items() if name not in simulation.further_rows}):
        return None
    add_parameters(simulation, new, entry := old.record(reason))
    return entry


def _doubt_pooled(old: OldRows, found: _Settings) -> None:
    """Imports of the first release, and all merges, put plain runs beside smeared ones."""
    further, own = old.ensemble.simulation.further, models.Configuration
    if not (settings := _of_fastsum(further.settings)):
        return
    is_other: ColumnElement[bool] = own.replica_id.in_(
        [replica.id for replica, stated in found.items() if _of_fastsum(stated) != settings]
    )
    if further.in_the_way("generate"):
        is_other |= own.activity_id.in_(select(models.Job.activity_id).filter_by(kind="generate"))
    query = configurations_of(old.ensemble).add_columns(models.Replica.name).where(is_other)
    others: dict[int, str] = dict(old.session.execute(query).all())
    reason = (
        f"it has {listed(settings)}, unlike configurations of {', '.join(sorted(set(others.values())))}. "
        "Take those out with `cstardb config remove`, and give them an ensemble of their own"
    )
    old.doubt("configuration", others, reason)
