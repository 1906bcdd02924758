"""`reads = "correlator"`: a file as `import correlators` takes it for one configuration."""

from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import select

from cstardb.errors import CstardbError
from cstardb.imports.correlators.description import WORD, Description
from cstardb.imports.correlators.file_names import FileName
from cstardb.imports.correlators.importer import read_file
from cstardb.imports.correlators.rows import store_series
from cstardb.imports.correlators.series import Origin, Reading, Series
from cstardb.imports.correlators.symmetry import Evidence
from cstardb.imports.store import Store
from cstardb.jobs.tasks import Delivery, Intake, require_as_planned
from cstardb.storage import models
from cstardb.storage.models.views import current_imported_correlator

# One configuration is too noisy to show a symmetry, so it is judged anew until there are this many rows.
_ENOUGH_ROWS = 40


class _Peer(NamedTuple):
    """A row that the new ones must fit."""

    series: Series
    symmetry: str
    is_imported: bool = False


def store_correlator(
    store: Store, delivery: Delivery, configuration: models.Configuration, path: Path
) -> None:
    job, ensemble, peers = delivery.job, delivery.ensemble, delivery.intake.once(_peers)
    stated, extent = job.activity.parameters["identity"]["correlator"], ensemble.simulation.lattice.size[0]
    require_as_planned(set(stated["flavours"]) <= {flavour.name for flavour in ensemble.flavours})
    reading = Reading(str(job.program), extent, store.journal, stated["part"], decimal="point")
    series = read_file(FileName(path, Origin(None, configuration.number, "")), reading)
    slices = len((peers[-1].series if peers else series[0]).values)
    for own in series:
        _check(own, configuration, slices)
    symmetry = stated["symmetry"]
    if slices == extent:
        symmetry = _symmetry(store, reading.name, symmetry, peers, series)
    elif not (symmetry == "none" or (symmetry and slices == extent // 2 + 1)):
        raise CstardbError(
            f"{series[0].place_of(slices - 1)}: it has {slices} time slices, but the ensemble has {extent}; a shorter "
            'correlator needs symmetry = "none" in the recipe, or "even" or "odd" if it is folded'
        )
    description = Description(symmetry, tuple(stated["flavours"]), stated["labels"], slices)
    store_series(store, ensemble, reading.name, [(configuration.id, x) for x in series], description, False)
    peers += [_Peer(own, symmetry) for own in series]


def _check(series: Series, configuration: models.Configuration, slices: int) -> None:
    if series.number != configuration.number:
        raise CstardbError(
            f"{series.place}: this is configuration {series.number}, not {configuration.number}"
        )
    if (length := len(series.values)) != slices:
        raise CstardbError(
            f"{series.place_of(length - 1)}: it has {length} time slices, but the others have {slices}"
        )
    if series.source:
        WORD.check(f"{series.place}: the label of a source", series.source)


def _symmetry(
    store: Store, name: str, stated: str | None, peers: Sequence[_Peer], series: Sequence[Series]
) -> str:
    if len(peers) >= _ENOUGH_ROWS or any(peer.is_imported for peer in peers):
        return stated or peers[-1].symmetry
    evidence = Evidence([*(peer.series for peer in peers), *series])
    if stated is None:
        store.journal.warn(
            f"the symmetry of {name} about T/2 is judged from its data; `symmetry` in the recipe states it"
        )
    elif peers and evidence.contradicts(stated):
        store.journal.warn(
            f"{name} is clearly not {stated} about T/2, as its recipe says. Does t count from the source?"
        )
    return stated or evidence.clear_symmetry()


def _peers(intake: Intake) -> list[_Peer]:
    """The newest, without those that are being replaced."""
    job, view = intake.job, current_imported_correlator.c
    query = select(view.configuration_id, view.points, view.symmetry, models.Result.task_id)
    query = query.join_from(current_imported_correlator, models.Result, models.Result.id == view.id)
    query = query.where(view.ensemble_id == job.ensemble_id, view.name == job.program)
    if any(task.request["replaces"] for task in intake.tasks):
        alike = select(models.Job.activity_id).filter_by(program=job.program, fingerprint=job.fingerprint)
        query = query.where(models.Result.activity_id.in_(alike))
    rows = intake.session.execute(query.order_by(view.id.desc()).limit(_ENOUGH_ROWS)).all()
    return [
        _Peer(Series(None, key, "", array("d", points), ""), symmetry, task is None)
        for key, points, symmetry, task in reversed(rows)
    ]
