"""`reads = "run"`: the files of a measurement by openQCD or openQ*D, through the readers of `import run`."""

from collections.abc import Container, Iterator
from pathlib import Path

from cstardb.ensembles.definition import definition_of
from cstardb.ensembles.other_physics import harmless_names
from cstardb.ensembles.replicas import replica_names
from cstardb.errors import CstardbError
from cstardb.imports.configurations import Mention, Stored, StoredReplica
from cstardb.imports.openqcd.data import Hints, RunData, RunReader
from cstardb.imports.openqcd.run import Run
from cstardb.imports.openqcd.tree import RunFiles, find_runs
from cstardb.imports.run.results import RunResults
from cstardb.imports.store import Store
from cstardb.storage import models

READ_ENDINGS = (".in", ".log", ".dat", ".par")


def store_run(
    store: Store, ensemble: models.Ensemble, configuration: models.Configuration, folder: Path, run_name: str
) -> None:
    """Records of other configurations are passed over, since only this one's checksum was confirmed."""
    journal, simulated, replica = store.journal, ensemble.simulated, configuration.replica
    definition = definition_of(simulated)
    others = set(replica_names(store.session, ensemble.simulation_id)) - {replica.name, run_name}
    files = _own_run(folder, [x for x in find_runs(folder, (), journal) if x.name not in others], run_name)
    run = Run(files, journal, harmless_names(definition.further))
    data = RunReader(run, definition, Hints(flow_labels="configuration")).read()
    for path, numbers in _records(data):
        if configuration.number not in numbers:
            raise CstardbError(f"{path}: it has no whole record of configuration {configuration.number}")
    data.mentions = {configuration.number: Mention()}
    stored = Stored(configuration.id, configuration.field_id, configuration.trajectory, None, None, None)
    own = StoredReplica(replica.id, replica.name, {configuration.number: stored})
    RunResults(store, simulated, own, data).store(None)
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
