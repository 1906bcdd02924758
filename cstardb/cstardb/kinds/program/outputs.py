"""Stores what one run of a program has written, once its files prove to be those that the run left."""

import hashlib
from collections.abc import Container, Iterable, Iterator
from pathlib import Path

import msgspec
from sqlalchemy import select

from cstardb.analysis.names import looks_like_weight, means_weight
from cstardb.ensembles.definition import definition_of, replica_names
from cstardb.ensembles.registration import Mention, Stored, StoredReplica
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.file_names import FileName
from cstardb.imports.correlators.importer import read_file
from cstardb.imports.correlators.series import Origin, Reading, Series
from cstardb.imports.correlators.statement import Statement, Times
from cstardb.imports.correlators.storing import Known, store_correlator, stored_series
from cstardb.imports.openqcd.measurements import RunData, RunReader
from cstardb.imports.openqcd.runs import Run, RunFiles, find_runs
from cstardb.imports.run.results import RunResults
from cstardb.imports.store import Incoming, Store, TaskStore
from cstardb.imports.table.cells import NumberError, NumberReader
from cstardb.imports.table.observables import MEASUREMENTS
from cstardb.jobs.kind import Delivery, Intake, RejectedResult, require_as_planned
from cstardb.kinds.program.recipe import allowed_by, has_parameters
from cstardb.options.imports import CorrelatorFormat, RunHints
from cstardb.storage import models
from cstardb.storage.models import Configuration, Measurement, Result
from cstardb.storage.models.views import foreign_job, program_job, program_run
from cstardb.text.files import decode, read_bytes
from cstardb.text.value_checks import column_name
from cstardb_compute.schema.program import ProgramOutput, ProgramRequest, with_log

_READ_ENDINGS = (".in", ".log", ".dat", ".par")
# One configuration is too noisy to show a symmetry, so it is judged anew until there are this many rows.
_ENOUGH_ROWS = 40


def store_output(request: ProgramRequest, delivery: Delivery) -> None:
    output = delivery.output(ProgramOutput)
    identity, task = delivery.job.activity.parameters["identity"], delivery.task
    require_as_planned(delivery.intake.once(_has_same_parameters))
    if task.configuration_id in delivery.intake.once(_overtaken):
        raise RejectedResult("a later job has stored the results of this program")
    folder, name = (delivery.intake.folder / output.folder).resolve(), str(Path(identity["output"]))
    if not folder.is_relative_to(delivery.intake.folder.resolve()):
        raise RejectedResult("its files are not in the job's folder")
    store = TaskStore(delivery.session, delivery.job, task, request.replaces)
    configuration = delivery.session.get_one(Configuration, task.configuration_id)
    expected = {str(folder / file): sha256 for file, sha256 in output.outputs.items()}
    try:
        if identity["reads"] == "run":
            _require_intact((file for file in expected if file.endswith(_READ_ENDINGS)), expected)
            _store_run(store, delivery.ensemble, configuration, folder, request.run_name)
        else:
            _require_intact([str(folder / name)], expected)
            if identity["reads"] == "values":
                _store_values(store, delivery, configuration, folder / name)
            else:
                _store_series(store, delivery, configuration, folder / name)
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


def _store_values(store: Store, delivery: Delivery, configuration: Configuration, path: Path) -> None:
    """`reads = "values"`: a name and a number on each line."""
    values = read_values(path, store.journal.read(path, limits.INPUT_MIB))
    for name in filter(looks_like_weight, values):
        if name not in map(column_name, allowed_by(delivery.job).get("observables", ())):
            raise CstardbError(
                f"{path}: {name} would enter no weight. Give a weight to `cstardb import table`; "
                f'if it is none, rename it, or write `observables = ["{name}"]` in the recipe'
            )
    rows = [Incoming((configuration.id, name), x, (x,), str(path), name) for name, x in values.items()]
    own = (
        Measurement.configuration_id == configuration.id,
        Result.activity_id.not_in(delivery.intake.once(_apart)),
    )
    store.add(MEASUREMENTS, rows, store.earlier(MEASUREMENTS, Measurement.value, *own))


def _apart(intake: Intake) -> set[int]:
    """The activities of the jobs whose values no ensemble or target has together with this job's."""
    sharing = select(program_job.c.ensemble_id).filter_by(job_id=intake.job.id)
    rivals = select(program_job.c.job_id).where(program_job.c.ensemble_id.in_(sharing))
    query = select(foreign_job.c.activity_id).filter_by(ensemble_id=intake.ensemble.id)
    return set(intake.session.scalars(query.where(foreign_job.c.job_id.not_in(rivals))))


def read_values(path: Path, data: bytes) -> dict[str, float]:
    values: dict[str, float] = {}
    for number, line in enumerate(decode(path, data).split("\n"), 1):
        words, place = line.partition("#")[0].split(), f"{path}, line {number}"
        if len(words) == 3 and words[1] == "=":
            del words[1]
        if not words:
            continue
        name = column_name(words[0])
        if len(words) != 2 or not (
            name[0].isalpha() and name.isprintable() and len(name) <= limits.NAME_CHARACTERS
        ):
            raise CstardbError(f"{place}: expected a name and a number, not {line.strip()[:80]!r}")
        if means_weight(name):
            raise CstardbError(
                f"{place}: {name} would be a mere observable; rename it, or give a weight to `cstardb import table`"
            )
        if name in values:
            raise CstardbError(f"{place}: {name} appears twice")
        values[name] = _number(words[1], f"{place}: the value {words[1][:40]!r} of {name}")
    if not values:
        raise CstardbError(f"{path}: it holds no values")
    return values


def _number(word: str, what: str) -> float:
    try:
        return NumberReader([word], "point").read_required(word)
    except NumberError as error:
        raise CstardbError(f"{what} {error}") from None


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


def _store_series(store: Store, delivery: Delivery, configuration: Configuration, path: Path) -> None:
    """`reads = "correlator"`: a file as `import correlators` takes it for one configuration."""
    job, ensemble, known = delivery.job, delivery.ensemble, delivery.intake.once(_Known)
    stated, extent = job.activity.parameters["identity"]["correlator"], ensemble.simulation.lattice.size[0]
    require_as_planned(set(stated["flavours"]) <= {flavour.name for flavour in ensemble.flavours})
    ignored = allowed_by(job).get("ignore_attribute")
    options = CorrelatorFormat(part=stated["part"], decimal="point", ignore_attributes=ignored)
    reading = Reading(str(job.program), extent, store.journal, options, has_recipe=True)
    series = read_file(FileName(path, Origin(number=configuration.number)), reading)
    for own in series:
        if own.number != configuration.number:
            raise CstardbError(f"{own.place}: this is configuration {own.number}, not {configuration.number}")
        own.chain, own.configuration_id, own.field_id = (
            configuration.replica.name,
            configuration.id,
            configuration.field_id,
        )
    times = Times.of(stated.get("x0"), stated.get("first_time"), stated.get("wrap"), extent)
    statement = Statement(
        stated["symmetry"] or known.symmetry, tuple(stated["flavours"]), stated["labels"], times
    )
    description = store_correlator(
        store, ensemble, series, reading, statement, Known(known.peers, known.copies)
    )
    known.add(series, description.symmetry)


def _store_run(
    store: Store, ensemble: models.Ensemble, configuration: Configuration, folder: Path, run_name: str
) -> None:
    """`reads = "run"`: the files of a measurement by openQCD or openQ*D, through the readers of `import run`.

    Records of other configurations are passed over, since only this one's checksum was confirmed.
    """
    journal, simulated, replica = store.journal, ensemble.simulated, configuration.replica
    definition = definition_of(simulated)
    others = set(replica_names(store.session, ensemble.simulation_id)) - {replica.name, run_name}
    files = _own_run(folder, [x for x in find_runs(folder, (), journal) if x.name not in others], run_name)
    run = Run(files, journal, definition.further.harmless)
    data = RunReader(run, definition, RunHints(flow_labels="configuration")).read()
    for path, numbers in _records(data):
        if configuration.number not in numbers:
            raise CstardbError(f"{path}: it has no whole record of configuration {configuration.number}")
    data.mentions = {configuration.number: Mention()}
    stored = Stored(configuration.id, configuration.field_id, configuration.trajectory, None, None, None)
    own = StoredReplica(replica.id, replica.name, {configuration.number: stored})
    RunResults(store, simulated, own, data).store_measurements()
    # A file that is cut short or of another theory only earns a warning in an import, which can be repeated.
    unread = [path for path in journal.passed_over if path.endswith(".dat") and Path(path) in files.paths]
    if unread or not (+journal.added or +journal.known):
        cause = "; ".join(journal.warnings or [f"{path}: {journal.passed_over[path]}" for path in unread])
        raise CstardbError(
            cause or f"{folder}: it has no measurement on configuration {configuration.number}"
        )


def _records(data: RunData) -> Iterator[tuple[Path, Container[object]]]:
    yield from ((x.file.path, x.file.numbers) for x in data.factors)
    yield from ((x.file.path, x.numbers) for x in data.flows)
    yield from ((x.path, x.numbers) for x in data.correlators)


def _own_run(folder: Path, runs: list[RunFiles], name: str) -> RunFiles:
    written = [run for run in runs if any(kind != "log" for kind in run.outputs)]
    chosen = [run for run in written if run.name == name] or written
    if len(chosen) != 1:
        found = f"the files of the runs {', '.join(run.name for run in chosen)}" if chosen else "no such file"
        raise CstardbError(f"{folder}: expected a file such as {name}.ms1.dat, and found {found}")
    return chosen[0]
