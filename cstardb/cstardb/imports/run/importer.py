"""The steps of `import run`: choose and read the runs, check their fields, then store all in one transaction."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from sqlalchemy.orm import Session

from cstardb.ensembles.definition import definition_of, find_ensemble
from cstardb.ensembles.locations import confirmations, is_untouched, sha256_of
from cstardb.ensembles.registration import Mention
from cstardb.ensembles.selection import all_configurations
from cstardb.ensembles.standing.removals import removals_of
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.measurements import RunReader
from cstardb.imports.openqcd.runs import Run, RunFiles, find_runs
from cstardb.imports.run.definition import find_simulated, require_fit, stated_by, store_definition
from cstardb.imports.run.results import RunResults
from cstardb.imports.store import importing
from cstardb.options.common import listed, listed_words, with_progress
from cstardb.options.imports import RunImport
from cstardb.physics import EnsembleDefinition, Further
from cstardb.records.exchange import ImportSummary
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_RUN
from cstardb.storage.database import Database
from cstardb.text.value_checks import NAME
from cstardb_compute.errors import FormatError
from cstardb_compute.formats.field_files import inspect, layout_of


def import_run(database: Database, options: RunImport) -> ImportSummary:
    journal, folder, name = Journal(), Path(options.folder), options.ensemble
    lists = {key: listed(getattr(options, key)) for key in ("replicas", "exclude", "harmless")}
    flavours = listed_words(options.flavours)
    with database.read() as session:
        existing = find_simulated(session, name)
        simulation_id = existing.simulation_id if existing else None
        known, known_files = definition_of(existing) if existing else None, KnownFiles.of(session, existing)
    further = known.further if known else Further()
    harmless = further.harmless | {
        NAME.check("what --harmless names", x.strip("[] ")) for x in lists["harmless"]
    }

    found = _chosen_files(folder, find_runs(folder, lists["exclude"], journal), lists["replicas"], journal)
    vouched = {*lists["replicas"], *(replica for replica, _ in known_files.checksums)}
    runs = _usable_runs(folder, [Run(files, journal, harmless) for files in found], known, vouched)
    physics = [run.physics for run in runs if run.physics]
    stated = stated_by(name, physics, known, flavours, harmless) if physics else None
    if known and stated:  # Before the fields are read, and again once no other import can come first.
        with database.read() as session:
            require_fit(session, find_ensemble(session, name), stated)
    definition = stated.definition if stated else known
    assert definition is not None
    definition = replace(definition, further=replace(further | definition.further, harmless=harmless))

    contents, files = [], []
    for run in runs:
        contents.append(data := RunReader(run, definition, options).read())
        with database.read() as session:
            removed = removals_of(session, simulation_id, run.name).configurations if simulation_id else {}
        for number, paths in run.files.fields.items():
            files += [
                (run.name, number, path, data.mentions[number]) for path in paths if number not in removed
            ]
    _check_files(files, definition, known_files, journal, options.dry_run, options.progress)

    parameters = {**vars(options), **lists, "flavours": flavours, "folder": str(folder.resolve())}
    del parameters["progress"]
    with importing(database, journal, IMPORT_RUN, parameters, options.again, options.dry_run) as store:
        ensemble = store_definition(store, definition, stated, bool(flavours))
        for data in contents:
            replica = store.register(ensemble.simulation, data.name, data.mentions)
            RunResults(store, ensemble, replica, data).store_all()
    return journal.summary(store.recorded_id, name, [run.name for run in runs], options.dry_run)


def _chosen_files(
    folder: Path, found: list[RunFiles], replicas: Collection[str], journal: Journal
) -> list[RunFiles]:
    if unknown := set(replicas) - {files.name for files in found}:
        names = ", ".join(files.name for files in found) or "none"
        raise CstardbError(f"{folder}: there is no run {min(unknown)!r}; it has {names}")
    for files in found:
        if replicas and files.name not in replicas:
            _pass_over(files, "its run is not among those of --replica", journal)
    return [files for files in found if not replicas or files.name in replicas]


def _usable_runs(
    folder: Path, runs: list[Run], known: EnsembleDefinition | None, vouched: Collection[str]
) -> list[Run]:
    """One that cannot be used yet does not hold up the others.

    `vouched` names the runs that belong to the ensemble by the catalogue's or by the user's word.
    """
    runs = _with_size(_begun(runs), known, vouched)
    is_described = any(run.is_described for run in runs)
    trusted = []
    for run in runs:
        # Without its parameters, a run joins an ensemble only on the user's word.
        if (
            run.is_described
            or (run.name in vouched and (known or is_described))
            or (known and not is_described and _has_data(run.files))
        ):
            trusted.append(run)
        else:
            reason = f"no input or log gives the parameters of a run {run.name}; --replica takes it on trust"
            _pass_over(run.files, reason, run.journal)
    if not trusted:
        cause = "it holds no input or log of a simulation of openQ*D or openQCD"
        if any(_has_data(run.files) for run in runs):
            cause += (
                "; give the folder above if that holds them, or describe it with `cstardb ensemble add` first"
            )
        raise CstardbError(f"{folder}: {cause}")
    return trusted


def _begun(runs: list[Run]) -> list[Run]:
    """A run that has saved nothing may still be edited or redone. It is taken only if no other is further on."""

    def progress(run: Run) -> int:
        return 2 if run.has_configurations else int(any(log.last_trajectory for log in run.logs))

    furthest = max((progress(run) for run in runs if run.is_described), default=0)
    waiting = [run for run in runs if run.simulation.sources and progress(run) < furthest]
    # A log of something else names no program, and is passed over with less ado.
    waiting = [run for run in waiting if run.is_described or run.is_openqxd is not None]
    for run in waiting:
        _leave_out(run, "has saved no configuration yet" if progress(run) else "has not started")
    return [run for run in runs if run not in waiting]


def _with_size(runs: list[Run], known: EnsembleDefinition | None, vouched: Collection[str]) -> list[Run]:
    """An input does not state the size of the lattice."""
    unsized = [run for run in runs if run.is_described and not run.tells_size]
    sized = next((run.physics.gauge for run in runs if run not in unsized and run.physics), None)
    usable = list(runs)
    for run in unsized:
        if run.name in vouched and run.has_configurations and (model := known or sized):
            run.assumed_size = model.lattice.size
        elif sized:
            _leave_out(
                run,
                "has no log or configuration that tells the size of the lattice; --replica takes it on trust",
            )
            usable.remove(run)
    return usable


def _leave_out(run: Run, cause: str) -> None:
    run.journal.warn(f"the run {run.name} is left out: it {cause}")
    _pass_over(run.files, f"its run {cause}", run.journal)


def _has_data(files: RunFiles) -> bool:
    return bool(files.fields) or any(kind.endswith("dat") or kind == "ms2.log" for kind in files.outputs)


def _pass_over(files: RunFiles, reason: str, journal: Journal) -> None:
    for path in files.paths:
        journal.pass_over(path, reason)


class KnownFiles(NamedTuple):
    checksums: dict[tuple[str, int], str | None]
    """By replica and number."""
    checked_at: dict[str, datetime]
    """By path."""

    @classmethod
    def of(cls, session: Session, ensemble: models.Ensemble | None) -> "KnownFiles":
        if ensemble is None:
            return cls({}, {})
        known = all_configurations(session, ensemble)
        # Files keep their names when their replica is renamed.
        checksums = {(Path(c.path).name.rpartition("n")[0], c.number): c.sha256 for c in known if c.path}
        checksums |= {(c.replica, c.number): c.sha256 for c in known}
        return cls(checksums, confirmations(session, (c.configuration_id for c in known)))


def _check_files(
    candidates: Sequence[tuple[str, int, Path, Mention]],
    ensemble: EnsembleDefinition,
    known: KnownFiles,
    journal: Journal,
    dry_run: bool,
    progress: Callable[[int, int], None] | None,
) -> None:
    """That takes seconds for each, so it holds no lock.

    Each candidate is a replica, a number, a path and the mention to complete.
    """
    changed = [x for x in candidates if not is_untouched(x[2], known.checked_at.get(str(x[2])))]
    for replica, number, path, mention in with_progress(changed, None if dry_run else progress):
        expected = mention.found.summary.sha256 if mention.found else known.checksums.get((replica, number))
        try:
            if dry_run:
                layout_of(path, ensemble.lattice, ensemble.groups)
                continue
            if expected is None:
                mention.found = inspect(path, ensemble.lattice, ensemble.groups)
                expected = mention.found.summary.sha256
            elif sha256_of(path) != expected:
                raise FormatError(
                    f"{path}: configuration {number} of {replica} is already known with other contents"
                )
        except FormatError as error:
            raise CstardbError(f"{error}; nothing was stored, and --exclude leaves a file out") from None
        journal.checksums[str(path)] = expected
    for _, _, path, mention in candidates:
        mention.paths.append(str(path))
