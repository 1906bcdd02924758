"""`reads = "correlator"`: a file as `import correlators` takes it for one configuration."""

from pathlib import Path

from sqlalchemy import select

from cstardb.campaigns.program import allowed_by
from cstardb.errors import CstardbError
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.description import WORD, Description, judge
from cstardb.imports.correlators.file_names import FileName
from cstardb.imports.correlators.importer import read_file
from cstardb.imports.correlators.rows import store_series
from cstardb.imports.correlators.series import Origin, Reading, Series
from cstardb.imports.correlators.stored import stored_series
from cstardb.imports.correlators.times import Times
from cstardb.imports.store import Store
from cstardb.jobs.tasks import Delivery, Intake, require_as_planned
from cstardb.storage import models

# One configuration is too noisy to show a symmetry, so it is judged anew until there are this many rows.
_ENOUGH_ROWS = 40


class _Known:
    """What the new rows must fit, and what they must not repeat."""

    def __init__(self, intake: Intake) -> None:
        job = intake.job
        stored = stored_series(intake.session, intake.ensemble, str(job.program))
        self.copies = Copies(stored)
        if any(task.request["replaces"] for task in intake.tasks):
            alike = select(models.Job.activity_id).filter_by(program=job.program, fingerprint=job.fingerprint)
            activities = set(intake.session.scalars(alike))
            stored = [own for own in stored if own.activity_id in activities]
        self.peers: list[Series] = [*stored[-_ENOUGH_ROWS:]]
        is_settled = len(stored) >= _ENOUGH_ROWS or any(own.is_imported for own in stored)
        self.symmetry = stored[-1].symmetry if is_settled else None

    def add(self, series: list[Series], symmetry: str) -> None:
        self.peers = [*self.peers, *series][-_ENOUGH_ROWS:]
        if len(self.peers) == _ENOUGH_ROWS:
            self.symmetry = symmetry


def store_correlator(
    store: Store, delivery: Delivery, configuration: models.Configuration, path: Path
) -> None:
    job, ensemble, known = delivery.job, delivery.ensemble, delivery.intake.once(_Known)
    stated, lattice = job.activity.parameters["identity"]["correlator"], ensemble.simulation.lattice
    require_as_planned(set(stated["flavours"]) <= {flavour.name for flavour in ensemble.flavours})
    name, extent, ignored = str(job.program), lattice.size[0], allowed_by(job).get("ignore_attribute", ())
    reading = Reading(
        name, extent, store.journal, stated["part"], decimal="point", ignored=ignored, has_recipe=True
    )
    series = read_file(FileName(path, Origin(None, configuration.number, "")), reading)
    for own in series:
        _check(own, configuration)
        own.chain, own.field_id = configuration.replica.name, configuration.field_id
    times = Times.of(stated.get("x0"), stated.get("first_time"), stated.get("wrap"), extent)
    times.apply(series, reading, lattice)
    symmetry = judge(known.peers, series, stated["symmetry"] or known.symmetry, reading, times)
    if not (stated["symmetry"] or known.symmetry):
        store.journal.warn(
            f"the symmetry of {name} about T/2 is judged from its data; `symmetry` in the recipe states it"
        )
    span = range(series[0].first, series[0].last + 1)
    description = Description(symmetry, tuple(stated["flavours"]), stated["labels"], span)
    joined = [(configuration.id, own) for own in series]
    store_series(store, ensemble, name, joined, description, False, known.copies)
    known.add(series, symmetry)


def _check(series: Series, configuration: models.Configuration) -> None:
    if series.number != configuration.number:
        raise CstardbError(
            f"{series.place}: this is configuration {series.number}, not {configuration.number}"
        )
    if series.source:
        WORD.check(f"{series.place}: the label of a source", series.source)
