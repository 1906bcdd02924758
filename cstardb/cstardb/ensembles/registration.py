"""`config add`: checks configuration files and registers them, each in a transaction of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles import configurations
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.file import REPLICA_NAME
from cstardb.ensembles.file_formats import Notes, file_row
from cstardb.ensembles.file_names import Candidate, Search
from cstardb.ensembles.locations import is_located, is_untouched, locate, sha256_of
from cstardb.ensembles.replicas import find_replica, replica_named
from cstardb.ensembles.slips import slips
from cstardb.errors import CstardbError, FilesRefusedError
from cstardb.records.ensembles import Registration
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Activity, Configuration, ConfigurationFile, InputFile, Location
from cstardb.text.value_checks import FROM_ZERO
from cstardb_compute.errors import FormatError

if TYPE_CHECKING:
    from cstardb_compute.formats.configuration import Findings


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
    for done, candidate in enumerate(candidates):
        if progress:
            progress(done, len(candidates))
        try:
            registrar.register(candidate, candidate in named)
        except (FormatError, configurations.ContradictionError) as error:
            registrar.outcome.refused.append(str(error))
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
        self._taken_out: list[str] = []
        with database.read() as session:
            simulation = find_ensemble(session, name).simulation
            self.simulation_id, self.lattice, self.groups = (
                simulation.id,
                simulation.lattice,
                simulation.groups,
            )
        self._notes = Notes(self.lattice)

    def register(self, file: Candidate, is_named: bool) -> None:
        """A folder may be given again and again, so only a named file is always read, and always added."""
        with self.database.read() as session:
            known = self._find(session, file)
            earlier = known or (None if is_named else self._find(session, file, is_taken_out=True))
            expected = earlier.field.sha256 if earlier else None
            read_at = _read_at(session, earlier, file.path) if earlier and not is_named else None
        # Reading takes seconds, so it holds no lock. Known contents need no second check of their links.
        sha256 = expected and (expected if is_untouched(file.path, read_at) else sha256_of(file.path))
        if expected and sha256 == expected and not known:
            self._taken_out.append(str(file.path))
        elif known and sha256:
            self._store(file, sha256, None)
        else:
            found = self._inspect(file.path)
            self._store(file, found.summary.sha256, found)

    def _store(self, file: Candidate, sha256: str, found: Findings | None) -> None:
        with self.database.write() as session:
            self._require_unchanged(session)
            configuration = self._find(session, file)
            if configuration is None:
                assert found is not None
                configuration = self._add(session, file, found)
            elif found and configuration.field.sha256 is None:
                self.outcome.warnings.extend(
                    configurations.give_file(session, configuration, found.summary, self._activity(session))
                )
                self._keep(session, configuration, file.path, found)
            elif configuration.field.sha256 != sha256:
                raise _other_contents(session, configuration, file, sha256)
            else:
                self.outcome.known.append(str(file.path))
            if not is_located(session, configuration.id, str(file.path)):
                locate(session, configuration.id, str(file.path), self._activity(session))
                session.add(
                    InputFile(activity_id=self._activity(session), path=str(file.path), sha256=sha256)
                )

    def finish(self) -> Registration:
        self.outcome.warnings.extend(self._notes.lines())
        if paths := self._taken_out:
            self.outcome.warnings.append(
                f"{paths[0]}{f' and {len(paths) - 1} more' * (len(paths) > 1)}: passed over, because of "
                "`config remove`. To add such a file again, name it instead of its folder"
            )
        if self._activity_id is not None:
            with self.database.read() as session:
                self.outcome.warnings.extend(slips(session, self._activity_id))
        return replace(self.outcome, id=self._activity_id)

    def _find(self, session: Session, file: Candidate, is_taken_out: bool = False) -> Configuration | None:
        if (replica := replica_named(session, self.simulation_id, file.replica)) is None:
            return None
        state = configurations.is_taken_out(Configuration) if is_taken_out else ~Configuration.removed
        query = select(Configuration).filter_by(replica_id=replica.id, number=file.number).where(state)
        return session.scalar(query.order_by(Configuration.id.desc()).limit(1))

    def _require_unchanged(self, session: Session) -> None:
        """Checking thousands of files takes hours, and meanwhile someone may edit the ensemble."""
        now = find_ensemble(session, self.name).simulation
        if (now.id, now.lattice, now.groups) != (self.simulation_id, self.lattice, self.groups):
            raise CstardbError(f"{self.name} was changed while its files were checked; add them again")

    def _inspect(self, path: Path) -> Findings:
        from cstardb_compute.formats.configuration import inspect  # Loads numpy.

        return inspect(path, self.lattice, self.groups)

    def _add(self, session: Session, file: Candidate, found: Findings) -> Configuration:
        activity_id = self._activity(session)
        replica = find_replica(session, self.simulation_id, file.replica, activity_id)
        if replica.activity_id == activity_id and replica.name not in self.outcome.new_replicas:
            self.outcome.new_replicas.append(replica.name)
            if configurations.current_cuts(session, self.simulation_id):
                self.outcome.warnings.append(
                    f"the new replica {replica.name} has no thermalisation cut yet, as others have"
                )
        trajectory = found.layout.trajectory if found.layout else None
        added = configurations.store_configuration(
            session, replica, file.number, found.summary, activity_id, trajectory
        )
        others = select(Configuration).where(
            Configuration.field_id == added.field_id, Configuration.id != added.id, ~Configuration.removed
        )
        if twin := session.scalar(others.filter_by(replica_id=replica.id).limit(1)):
            self.outcome.warnings.append(
                f"{file.path} has the same contents as {twin.replica.name}n{twin.number}. Both count, "
                "which is right only if every trajectory between them was rejected."
            )
        self._keep(session, added, file.path, found)
        return added

    def _keep(self, session: Session, configuration: Configuration, path: Path, found: Findings) -> None:
        self.outcome.added.append(str(path))
        self._notes.add(path, found)
        if found.layout:
            session.add(file_row(configuration.id, self._activity(session), path, found))

    def _activity(self, session: Session) -> int:
        """Recorded with the first change, so a command that adds nothing leaves no trace."""
        if self._activity_id is None:
            self._activity_id = record_activity(session, "config add", {"ensemble": self.name}).id
        return self._activity_id


def _read_at(session: Session, configuration: Configuration, path: Path) -> datetime | None:
    """When this copy was registered, if its checksum was taken then."""
    query = select(Activity.created_at).join(Location, Location.activity_id == Activity.id)
    query = query.where(Location.configuration_id == configuration.id, Location.path == str(path))
    query = query.join(InputFile, InputFile.activity_id == Activity.id)
    return session.scalar(
        query.where(InputFile.path == str(path), InputFile.sha256 == configuration.field.sha256)
    )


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
