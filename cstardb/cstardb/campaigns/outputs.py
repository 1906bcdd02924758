"""Stores what one run of a program has written, once its files prove to be those that the run left."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import msgspec
from sqlalchemy import select

from cstardb.campaigns.output_correlator import store_correlator
from cstardb.campaigns.output_run import READ_ENDINGS, store_run
from cstardb.campaigns.output_values import store_values
from cstardb.campaigns.program import has_parameters
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.store import TaskStore
from cstardb.jobs.tasks import Delivery, Intake, RejectedResult, require_as_planned
from cstardb.storage import models
from cstardb.storage.models.views import program_run
from cstardb.text.files import read_bytes
from cstardb_compute.schema.program import ProgramOutput, ProgramRequest, with_log


def store_output(delivery: Delivery) -> None:
    request, output = delivery.request(ProgramRequest), delivery.output(ProgramOutput)
    identity, task = delivery.job.activity.parameters["identity"], delivery.task
    require_as_planned(delivery.intake.once(_has_same_parameters))
    if task.configuration_id in delivery.intake.once(_overtaken):
        raise RejectedResult("a later job has stored the results of this program")
    folder, name = (delivery.intake.folder / output.folder).resolve(), str(Path(identity["output"]))
    if not folder.is_relative_to(delivery.intake.folder.resolve()):
        raise RejectedResult("its files are not in the job's folder")
    store = TaskStore(delivery.session, delivery.job, task, request.replaces)
    configuration = delivery.session.get_one(models.Configuration, task.configuration_id)
    expected = {str(folder / file): sha256 for file, sha256 in output.outputs.items()}
    try:
        if identity["reads"] == "run":
            _require_intact((file for file in expected if file.endswith(READ_ENDINGS)), expected)
            store_run(store, delivery.ensemble, configuration, folder, request.run_name)
        else:
            _require_intact([str(folder / name)], expected)
            if identity["reads"] == "values":
                store_values(store, delivery, configuration, folder / name)
            else:
                store_correlator(store, delivery, configuration, folder / name)
        _require_intact((x for x, sha256 in store.journal.checksums.items() if expected.get(x) != sha256), {})
    except CstardbError as error:
        raise RejectedResult(with_log(str(error), output.end_of_log)) from None
    task.details = msgspec.to_builtins(output) | {"warnings": store.journal.warnings}


def _has_same_parameters(intake: Intake) -> bool:
    return has_parameters(intake.ensemble, intake.job.activity.parameters["identity"])


def _overtaken(intake: Intake) -> set[int]:
    """The folder of a cancelled job may still come home."""
    job, run = intake.job, program_run.c
    query = select(run.configuration_id).filter_by(ensemble_id=job.ensemble_id, program=job.program)
    return set(intake.session.scalars(query.where(run.job_id > job.id, run.fingerprint != job.fingerprint)))


def _require_intact(files: Iterable[str], expected: dict[str, str]) -> None:
    for file in files:
        if hashlib.sha256(read_bytes(Path(file), limits.BINARY_MIB)).hexdigest() != expected.get(file):
            raise CstardbError(
                f"{file}: it is not as the program left it; was the job's folder copied in full?"
            )
