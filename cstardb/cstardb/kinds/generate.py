"""`run generate`: how a stretch of a chain is stored. `cstardb.kinds.generation` plans them."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from cstardb.ensembles.configurations import current_cuts, store_configuration
from cstardb.ensembles.replicas import find_replica
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Kind
from cstardb.jobs.overlap import Keep, Subject, series_of
from cstardb.jobs.tasks import Delivery, RejectedResult, Work, require_as_planned
from cstardb.kinds.generation.plan import Generation
from cstardb.kinds.generation.replicas import Progress, progress_of
from cstardb.kinds.generation.theory import theory_of
from cstardb.kinds.spectrum import store_ranges
from cstardb.storage import models
from cstardb_compute.schema.generate import (
    Checkpoint,
    GenerateOutput,
    GenerateRequest,
    QuenchedOutput,
    SavedField,
    TrajectoryRecord,
    is_of_first_release,
)
from cstardb_compute.schema.job import FieldSource


def work(parameters: Mapping[str, Any]) -> Work:
    if parameters.get("quenched"):
        raise CstardbError("this job is from the demo of an earlier cstardb; use `cstardb run generate`")
    return Work("generate", parameters, Generation.of(parameters).plan)


def narrow(plain: Any, subject: Subject, keep: Keep) -> object | None:
    """The stretches of a replica follow one another, so together they are a single piece."""
    return plain if keep(("generate", subject.ensemble.id, series_of(plain)), 0) else None


def store(delivery: Delivery) -> None:
    session, activity_id = delivery.session, delivery.job.activity_id
    replica = find_replica(
        session, delivery.ensemble.simulation_id, delivery.task.request["replica"], activity_id
    )
    if is_of_first_release(delivery.task.request):
        whole = delivery.output(QuenchedOutput)
        _store_history(delivery, replica, whole.history)
        for saved in whole.saved:
            _store_field(delivery, replica, saved)
    else:
        request = delivery.request(GenerateRequest)
        require_as_planned(request.theory == theory_of(delivery.ensemble))
        _store_stretch(delivery, replica, request, delivery.output(GenerateOutput))


def _store_stretch(
    delivery: Delivery, replica: models.Replica, request: GenerateRequest, output: GenerateOutput
) -> None:
    session, before = delivery.session, progress_of(delivery.session, delivery.ensemble, replica.name)
    start = _start_of(request, output, before)
    path, end = str(Path(delivery.job.folder, request.path)), request.last_trajectory
    checkpoint = Checkpoint(end, FieldSource(output.field.sha256, (path,)), output.pace)
    _store_history(delivery, replica, output.history)[-1].checkpoint = Progress(
        request.chain, checkpoint
    ).as_column()
    if request.configuration:
        stored = _store_field(delivery, replica, SavedField(request.configuration, end, path, output.field))
        store_ranges(
            delivery, stored.field_id, [(q.dirac, q.kappa) for q in request.theory.quarks], output.spectra
        )
        if replica.name not in current_cuts(session, replica.simulation_id):
            activity_id = delivery.job.activity_id
            session.add(
                models.ThermalisationCut(replica_id=replica.id, first_number=1, activity_id=activity_id)
            )
    session.flush()
    if start.field and 0 < start.trajectory <= request.chain.thermalise:
        _remove_checkpoint(Path(start.field.paths[0]), f"{replica.name}.thermalising.{start.trajectory}")


def _start_of(request: GenerateRequest, output: GenerateOutput, before: Progress | None) -> Checkpoint:
    """The result must follow on from what is stored."""
    if start := before.checkpoint if before else request.start:
        numbers = list(range(start.trajectory + 1, request.last_trajectory + 1))
        if (
            (before is None or before.chain == request.chain)
            and output.start_sha256 == (start.field.sha256 if start.field else None)
            and [record.number for record in output.history] == numbers != []
        ):
            return start
    stored = before.checkpoint.trajectory if before else 0
    raise RejectedResult(
        f"it does not continue replica {request.replica}, which is stored up to trajectory {stored}"
    )


def _store_history(
    delivery: Delivery, replica: models.Replica, history: Iterable[TrajectoryRecord]
) -> list[models.Trajectory]:
    origin = {"replica_id": replica.id, "activity_id": delivery.job.activity_id}
    rows = [models.Trajectory(**origin, **msgspec.structs.asdict(record)) for record in history]
    delivery.session.add_all(rows)
    return rows


def _store_field(delivery: Delivery, replica: models.Replica, saved: SavedField) -> models.Configuration:
    session, activity_id = delivery.session, delivery.job.activity_id
    configuration = store_configuration(
        session, replica, saved.number, saved.summary, activity_id, saved.trajectory
    )
    session.add(models.Location(configuration_id=configuration.id, path=saved.path, activity_id=activity_id))
    return configuration


def _remove_checkpoint(file: Path, expected_name: str) -> None:
    """The next one replaces it. The path comes from the catalogue, so it is not trusted to name such a file."""
    if file.name == expected_name:
        with suppress(OSError):
            file.unlink()


def outputs(plain: Any) -> list[str]:
    return [] if is_of_first_release(plain) else [plain["path"]]


KIND = Kind("generate", work, narrow, store, outputs)
