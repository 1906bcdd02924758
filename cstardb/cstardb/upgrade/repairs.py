"""Mends what earlier releases stored wrongly, where a migration cannot: it takes the weights or the run's files.

`db upgrade` and the merge of an older archive both end here. Each repair is an entry of the log, and can be undone.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.analysis.names import means_weight
from cstardb.edits.consequences import retractions
from cstardb.edits.doubts import raise_doubt
from cstardb.edits.performing import perform
from cstardb.ensembles.definition import add_parameters
from cstardb.ensembles.other_physics import (
    Setting,
    as_further,
    harmless_names,
    in_the_way,
    listed,
    settings_of,
)
from cstardb.ensembles.selection import all_configurations
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.run import Run
from cstardb.imports.openqcd.tree import RunFiles, read_input
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_RUN, UPGRADE, record_activity
from cstardb.storage.bulk_rows import among
from cstardb.weights.composition import Weigher, whole_weights
from cstardb.weights.history import Reading, derived_weights, find_echo

_FIRST_SOUND_REVISION = "0015"

# In ln W. It allows for a spreadsheet that kept six digits.
_COPY_TOLERANCE = 1e-5


def repair(session: Session, revision: str, last_sound_activity: int = 0) -> tuple[str, ...]:
    """The activities after the given one were stored at this schema revision. Says what was done."""
    if revision >= _FIRST_SOUND_REVISION:
        return ()
    link = models.EnsembleActivity
    linked = select(models.Activity, models.Ensemble).where(
        link.activity_id == models.Activity.id,
        link.ensemble_id == models.Ensemble.id,
        models.Activity.id > last_sound_activity,
    )
    activities = defaultdict(list)
    for activity, ensemble in session.execute(linked.order_by(models.Activity.id)):
        activities[ensemble].append(activity)
    return tuple(
        f"{ensemble.name}: {remark}"
        for ensemble, own in activities.items()
        for mend in (_copied_weights, _weights_among_observables, _overlooked_physics)
        for remark in mend(session, ensemble, own)
    )


def _copied_weights(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """An export that was imported again became whole weights, which no longer followed the signs and factors."""
    weights = whole_weights(session, ensemble, None)
    readings = {key: _reading(w.sign, w.ln_w) for key, w in weights.items()}
    if readings and find_echo(readings, derived_weights(session, ensemble)):
        # The superseded ones go too, or they would become current.
        stored = _results_of(models.WholeWeight, activities).where(
            models.WholeWeight.ensemble_id == ensemble.id
        )
        reason = "the imported weights were a copy of what the signs and factors give, and are retracted"
        yield from _retract(session, ensemble, set(session.scalars(stored)), reason)


def _weights_among_observables(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """A column such as ln_w became an observable. That spoils the weight, unless it only repeats it."""
    result, measurement = models.Result, models.Measurement
    stored = _results_of(measurement, activities).where(result.id.not_in(select(models.Retraction.result_id)))
    weighing = _results_of(models.WholeWeight, activities).with_only_columns(result.activity_id)
    is_beside_weights = result.activity_id.in_(weighing.correlate(None))
    names = session.scalars(stored.with_only_columns(measurement.name).distinct())
    for name in sorted(filter(means_weight, names)):
        column = stored.where(measurement.name == name)
        is_copy = _repeats_the_factors(session, ensemble, column)
        left_over = session.scalars(column if is_copy else column.where(is_beside_weights))
        reason = f"the column {name} only repeated a weight, and is retracted as an observable"
        yield from _retract(session, ensemble, set(left_over), reason)
        if doubtful := session.scalars(column).all():
            yield raise_doubt(
                session,
                ensemble,
                doubtful,
                f"{name} is stored as an observable, so it enters no weight. If it is the weight, withdraw it with "
                f"`cstardb retract measurement --observable {name}`, and import it as `weight` or `ln_w`",
            )


def _repeats_the_factors(session: Session, ensemble: models.Ensemble, column: Select[int]) -> bool:
    """An export has ln_w even where the signs are missing, and so the weight."""
    weigher, measurement = Weigher(session, ensemble, "weighted"), models.Measurement
    weights = {c.configuration_id: weigher.as_far_as_known(c) for c in all_configurations(session, ensemble)}
    known = {key: [(w.sign, w.ln_w)] for key, w in weights.items() if not w.missing_factors}
    values = session.execute(column.with_only_columns(measurement.configuration_id, measurement.value))
    return bool(find_echo({key: _reading(None, value) for key, value in values}, known))


def _reading(sign: int | None, ln_w: float) -> Reading:
    return Reading(sign, ln_w, ln_w - _COPY_TOLERANCE, ln_w + _COPY_TOLERANCE)


def _overlooked_physics(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """Imports passed over smearing and the like until they had the option --harmless. Only the files can tell."""
    simulation = ensemble.simulation
    imports = [x.id for x in activities if x.kind == IMPORT_RUN and "harmless" not in x.parameters]
    if not (overlooked := _settings_in_files(session, ensemble, imports) - settings_of(simulation.further)):
        return
    reason = f"by its files it was simulated with {listed(overlooked)}, which is now stored"
    further = as_further(overlooked)
    activity = record_activity(session, UPGRADE, {"reason": reason}, about=[ensemble.id])
    add_parameters(simulation, {k: x for k, x in further.items() if k not in simulation.further}, activity.id)
    yield reason
    jobs = select(models.Job).join(models.Ensemble).where(models.Ensemble.simulation_id == simulation.id)
    for job in session.scalars(jobs.where(models.Job.program.is_(None))).all():
        if in_the_way(further, job.kind):
            results = set(session.scalars(select(models.Result.id).filter_by(activity_id=job.activity_id)))
            reason = f"job {job.id} ran without these settings, and its results are retracted"
            yield from _retract(session, ensemble, results, reason)


def _settings_in_files(session: Session, ensemble: models.Ensemble, imports: list[int]) -> set[Setting]:
    """Of the replicas that these imports made, as far as their inputs and logs are still there."""
    query = select(models.Replica.name, models.InputFile.path).where(
        ~models.Replica.removed,
        models.Replica.activity_id.in_(imports),
        models.InputFile.activity_id == models.Replica.activity_id,
        models.InputFile.path.like("%.in") | models.InputFile.path.like("%.log"),
    )
    runs: dict[str, RunFiles] = {}
    journal, found = Journal(), set[Setting]()
    for name, text in session.execute(query):
        files, path = runs.setdefault(name, RunFiles(name)), Path(text)
        with suppress(OSError):
            if path.name == f"{name}.log" and path.is_file():
                files.outputs["log"].append(path)
            elif path.suffix == ".in" and (named := read_input(path, journal)) and named[0] == name:
                files.inputs.append(named[1])
    for files in runs.values():
        with suppress(CstardbError):
            run = Run(files, journal, harmless_names(ensemble.simulation.further))
            run.assumed_size = ensemble.simulation.lattice.size
            found |= settings_of(run.physics.gauge.further) if run.physics else set()
    return found


def _results_of(model: Any, activities: list[models.Activity]) -> Select[int]:
    query = select(models.Result.id).join_from(models.Result, model, model.id == models.Result.id)
    return query.where(among(models.Result.activity_id, [activity.id for activity in activities]))


def _retract(session: Session, ensemble: models.Ensemble, results: set[int], reason: str) -> Iterator[str]:
    if perform(session, UPGRADE, [ensemble.id], retractions(session, results, reason), reason).id:
        yield reason
