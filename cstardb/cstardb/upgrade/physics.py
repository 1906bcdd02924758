"""Repairs what earlier releases stored of an ensemble's physics."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import add_parameters
from cstardb.ensembles.other_physics import (
    Setting,
    as_further,
    harmless_names,
    in_the_way,
    listed,
    settings_of,
)
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.run import Run
from cstardb.imports.openqcd.tree import RunFiles, read_input
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_RUN, UPGRADE, record_activity
from cstardb.upgrade.stored_rows import retract


def overlooked_physics(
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
            yield from retract(session, ensemble, results, reason)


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
