"""`config add`: checks configuration files and registers them, each in a transaction of its own."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles import configurations
from cstardb.ensembles.definition import find_ensemble, replica_named
from cstardb.ensembles.file_formats import Notes, file_row
from cstardb.ensembles.file_names import Candidate, Search
from cstardb.ensembles.locations import (
    confirmations,
    is_located,
    is_untouched,
    locate,
    note_damage,
    sha256_of,
)
from cstardb.ensembles.selection import current_cuts
from cstardb.ensembles.slips import slips
from cstardb.ensembles.standing.removals import removals_of
from cstardb.ensembles.standing.supplies import CONFIGURATIONS, Supply, files_beside
from cstardb.ensembles.twins import require_counted_once
from cstardb.errors import CstardbError, FilesRefusedError
from cstardb.records.ensembles import Registration
from cstardb.storage.activities import CONFIG_ADD, record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Configuration, ConfigurationFile, InputFile
from cstardb.storage.models.views import recorded_location
from cstardb.text.value_checks import FROM_ZERO, REPLICA_NAME
from cstardb_compute.errors import FormatError

if TYPE_CHECKING:
    from cstardb_compute.formats.layout import Findings


def register(
    database: Database,
    name: str,
    paths: Iterable[Path],
    replica: str | None,
    number: int | None,
    progress: Callable[[int, int], None] | None,
) -> Registration:
    replica = None if replica is None else REPLICA_NAME.check("the replica", replica)
    number = None if number is None else FROM_ZERO.check("the number", number)
    registrar = _Registrar(database, name)
    search = Search(registrar.lattice, registrar.groups, replica, number, registrar.outcome)
    found = [(c, not path.is_dir()) for path in paths for c in search.candidates(path)]
    candidates, named = list(dict(found)), {c for c, is_named in found if is_named}
    if number is not None and len(candidates) > 1:
        raise CstardbError(f"--number is for one file, and there are {len(candidates)}")
    # In the order of the chain, which tells rejected trajectories from copies.
    replicas = list(dict.fromkeys(c.replica for c in candidates))
    candidates.sort(key=lambda c: (replicas.index(c.replica), c.number))
    for done, candidate in enumerate(candidates):
        if progress:
            progress(done, len(candidates))
        try:
            registrar.register(candidate, candidate in named)
        except FormatError as error:
            registrar.outcome.refused.append(str(error))
        except configurations.ContradictionError as error:
            registrar.outcome.refused.append(f"{candidate.path}: {error}")
    if progress and candidates:
        progress(len(candidates), len(candidates))
    outcome = registrar.finish()
    if outcome.refused:
        raise FilesRefusedError(outcome)
    return outcome


class _Registrar:
    def __init__(self, database: Database, name: str) -> None:
        self.database, self.name, self.outcome = database, name, Registration()
        self._activity_id: int | None = None
        self._removed = defaultdict[str, list[int]](list)
        self._supply = Supply()
        with database.read() as session:
            simulation = find_ensemble(session, name).simulation
            self.simulation_id, self.lattice, self.groups = (
                simulation.id,
                simulation.lattice,
                simulation.groups,
            )
        self._notes = Notes(self.lattice)

    def register(self, file: Candidate, is_named: bool) -> None:
        """A folder may be given again and again, so only a named file is always read."""
        with self.database.read() as session:
            known = self._find(session, file)
            removals = None if known else removals_of(session, self.simulation_id, file.replica)
            removed = removals.configurations.get(file.number) if removals else None
            earlier = session.get_one(Configuration, removed.configuration_id) if removed else known
            expected = earlier.field.sha256 if earlier else None
            read_at = confirmations(session, [earlier.id] if earlier and not is_named else []).get(
                str(file.path)
            )
        # Reading takes seconds, so it holds no lock. Known contents need no second check of their links.
        sha256 = expected and (expected if is_untouched(file.path, read_at) else sha256_of(file.path))
        if known and sha256:
            if sha256 != expected:
                self._note_damage(known, file.path)
            self._store(file, sha256, None)
        elif not removed:
            found = self._inspect(file.path)
            self._store(file, found.summary.sha256, found)
        elif (
            sha256 != expected and removals and not removals.whole_by and (other := self._if_sound(file.path))
        ):
            # It is another field than the one that was removed.
            self._store(file, other.summary.sha256, other)
        else:
            self._removed[file.replica].append(file.number)

    def _store(self, file: Candidate, sha256: str, found: Findings | None) -> None:
        """The outcome learns of the file only once nothing can refuse it any more."""
        with self.database.write() as session:
            self._require_unchanged(session)
            configuration, activity_id = self._find(session, file), self._activity_id
            if configuration and configuration.field.sha256 not in (None, sha256):
                raise _other_contents(session, configuration, file, sha256)
            is_known = bool(configuration and configuration.field.sha256)
            supplied = [files_beside(file.path), *[CONFIGURATIONS] * (is_known or configuration is None)]
            if not (configuration and is_known and is_located(session, configuration.id, str(file.path))):
                # Recorded with the first change, so a command that adds nothing leaves no trace.
                activity_id = activity_id or record_activity(session, CONFIG_ADD, {"ensemble": self.name}).id
                if not (configuration and is_known):
                    assert found is not None
                    configuration = self._add(session, configuration, file, found, activity_id)
                locate(session, configuration.id, str(file.path), activity_id)
                session.add(InputFile(activity_id=activity_id, path=str(file.path), sha256=sha256))
            replica_id, is_removed = configuration.replica_id, configuration.removed
        self._activity_id = activity_id
        for what in supplied:
            self._supply.add(replica_id, what, [file.number])
        if is_removed:
            self._removed[file.replica].append(file.number)
        else:
            (self.outcome.known if is_known else self.outcome.added).append(str(file.path))

    def _note_damage(self, configuration: Configuration, path: Path) -> None:
        """If this file is a recorded copy."""
        query = select(recorded_location.c.id).where(recorded_location.c.finding.is_distinct_from("damaged"))
        with self.database.write() as session:
            if key := session.scalar(
                query.filter_by(configuration_id=configuration.id, path=str(path), site=None)
            ):
                note_damage(session, self.name, [key])

    def finish(self) -> Registration:
        self.outcome.warnings.extend(self._notes.lines())
        if self._activity_id is not None:
            with self.database.write() as session:
                self._supply.log(session, self._activity_id)
        with self.database.read() as session:
            for name, numbers in self._removed.items():
                self.outcome.warnings.extend(removals_of(session, self.simulation_id, name).notice(numbers))
            if self._activity_id is not None:
                self.outcome.warnings.extend(slips(session, self._activity_id))
        return replace(self.outcome, id=self._activity_id)

    def _find(self, session: Session, file: Candidate) -> Configuration | None:
        if (replica := replica_named(session, self.simulation_id, file.replica)) is None:
            return None
        return session.scalar(
            select(Configuration).filter_by(replica_id=replica.id, number=file.number, removed=False)
        )

    def _require_unchanged(self, session: Session) -> None:
        """Checking thousands of files takes hours, and meanwhile someone may edit the ensemble."""
        now = find_ensemble(session, self.name).simulation
        if (now.id, now.lattice, now.groups) != (self.simulation_id, self.lattice, self.groups):
            raise CstardbError(f"{self.name} was changed while its files were checked; add them again")

    def _inspect(self, path: Path) -> Findings:
        from cstardb_compute.formats.field_files import inspect  # Loads numpy.

        return inspect(path, self.lattice, self.groups)

    def _if_sound(self, path: Path) -> Findings | None:
        try:
            return self._inspect(path)
        except FormatError:
            return None

    def _add(
        self,
        session: Session,
        known: Configuration | None,
        file: Candidate,
        found: Findings,
        activity_id: int,
    ) -> Configuration:
        replica = removals_of(session, self.simulation_id, file.replica).open_replica(session, activity_id)
        if configuration := known:
            configurations.give_file(session, configuration, found.summary, activity_id)
        else:
            trajectory = found.layout.trajectory
            configuration = configurations.store_configuration(
                session, replica, file.number, found.summary, activity_id, trajectory
            )
        session.flush()
        require_counted_once(session, [configuration.id])
        if replica.activity_id == activity_id and replica.name not in self.outcome.new_replicas:
            self.outcome.new_replicas.append(replica.name)
            if current_cuts(session, self.simulation_id):
                self.outcome.warnings.append(
                    f"the new replica {replica.name} has no thermalisation cut yet, as others have"
                )
        self._notes.add(file.path, found)
        if found.layout.format != "openqcd":
            session.add(file_row(configuration.id, activity_id, file.path, found))
        return configuration


def _other_contents(
    session: Session, configuration: Configuration, file: Candidate, sha256: str
) -> FormatError:
    label, own = f"configuration {file.number} of replica {file.replica}", configuration.field.sha256
    exports = select(ConfigurationFile).filter_by(configuration_id=configuration.id, source_sha256=own)
    if session.scalar(exports.filter_by(sha256=sha256).limit(1)):
        return FormatError(
            f"{file.path}: this is an export of {label}, which is already registered in its original format"
        )
    return FormatError(
        f"{file.path}: {label} is already registered with other contents: SHA-256 {own} there, {sha256} here. "
        "If it is of another chain, give --replica"
    )
