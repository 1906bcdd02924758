"""`run generate`: how a stretch of a chain is stored. `cstardb.kinds.generation` plans them."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from cstardb.ensembles.configurations import store_configuration
from cstardb.ensembles.replicas import find_replica
from cstardb.ensembles.selection import current_cuts
from cstardb.jobs.kind import Kind
from cstardb.jobs.overlap import Keep, Subject, series_of
from cstardb.jobs.tasks import Delivery, RejectedResult, Work, require_as_planned
from cstardb.kinds.generation.plan import Generation
from cstardb.kinds.generation.replicas import Progress, progress_of
from cstardb.kinds.generation.theory import theory_of
from cstardb.kinds.spectrum import store_ranges
from cstardb.storage import models
from cstardb_compute.schema.generate import Checkpoint, GenerateOutput, GenerateRequest
from cstardb_compute.schema.job import FieldSource


def work(parameters: Mapping[str, Any]) -> Work:
    return Work("generate", parameters, Generation.of(parameters).plan)


def narrow(plain: Any, subject: Subject, keep: Keep) -> object | None:
    """The stretches of a replica follow one another, so together they are a single piece."""
    return plain if keep(("generate", subject.ensemble.id, series_of(plain)), 0) else None


def store(delivery: Delivery) -> None:
    session, activity_id = delivery.session, delivery.job.activity_id
    request, output = delivery.request(GenerateRequest), delivery.output(GenerateOutput)
    require_as_planned(request.theory == theory_of(delivery.ensemble))
    replica = find_replica(session, delivery.ensemble.simulation_id, request.replica, activity_id)
    start = _start_of(request, output, progress_of(session, delivery.ensemble, replica.name))
    path, end = str(Path(delivery.job.folder, request.path)), request.last_trajectory
    origin = {"replica_id": replica.id, "activity_id": activity_id}
    history = [models.Trajectory(**origin, **msgspec.structs.asdict(record)) for record in output.history]
    checkpoint = Checkpoint(end, FieldSource(output.field.sha256, (path,)), output.pace)
    history[-1].checkpoint = Progress(request.chain, checkpoint).as_column()
    session.add_all(history)
    if request.configuration:
        stored = store_configuration(session, replica, request.configuration, output.field, activity_id, end)
        session.add(models.Location(configuration_id=stored.id, path=path, activity_id=activity_id))
        store_ranges(
            delivery, stored.field_id, [(q.dirac, q.kappa) for q in request.theory.quarks], output.spectra
        )
        if replica.name not in current_cuts(session, replica.simulation_id):
            session.add(models.ThermalisationCut(**origin, first_number=1))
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


def _remove_checkpoint(file: Path, expected_name: str) -> None:
    """The next one replaces it. The path comes from the catalogue, so it is not trusted to name such a file."""
    if file.name == expected_name:
        with suppress(OSError):
            file.unlink()


KIND = Kind("generate", work, narrow, store, outputs=lambda plain: [plain["path"]])
