"""`config add`: checks configuration files and registers them, each in a transaction of its own."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles import configurations
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.locations import is_located, locate, sha256_of
from cstardb.ensembles.selection import natural_order
from cstardb.errors import FilesRefusedError
from cstardb.records.ensembles import Registration
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Configuration, InputFile, Replica
from cstardb_compute.errors import FormatError
from cstardb_compute.schema.job import FieldSummary

EXPORT_NAME = re.compile(r"(?P<replica>[^.].*)n(?P<number>0|[1-9][0-9]*)")
_PART_NAME = re.compile(r".+n[0-9]+_(?P<block>b?)[0-9]+")


class _Candidate(NamedTuple):
    path: Path
    replica: str
    number: int


def part_of_configuration(name: str) -> str | None:
    """What a file of this name is, if it holds only a part of a field, and how to get the whole."""
    if not (match := _PART_NAME.fullmatch(name)):
        return None
    what = "one block of a field" if match["block"] else "the dump of one process"
    return f"{what}, not an exported configuration; the program cvt1 of openQCD 2.x converts such files"


def register(
    database: Database, name: str, paths: Iterable[Path], progress: Callable[[int, int], None] | None
) -> Registration:
    registrar = _Registrar(database, name)
    candidates = list(dict.fromkeys(c for path in paths for c in _candidates(path, registrar.outcome)))
    for done, candidate in enumerate(candidates):
        if progress:
            progress(done, len(candidates))
        try:
            registrar.register(candidate)
        except (FormatError, _Refusal, configurations.ContradictionError) as error:
            registrar.outcome.refused.append(str(error))
    if progress and candidates:
        progress(len(candidates), len(candidates))
    if registrar.outcome.refused:
        raise FilesRefusedError(registrar.outcome)
    return registrar.outcome


class _Refusal(Exception):
    """Concerns one file, so the others go on."""


class _Registrar:
    def __init__(self, database: Database, name: str) -> None:
        self.database, self.name, self.outcome = database, name, Registration()
        self._activity_id: int | None = None
        with database.read() as session:
            simulation = find_ensemble(session, name).simulation
            self.simulation_id, self.lattice, self.groups = (
                simulation.id,
                simulation.lattice,
                simulation.groups,
            )

    def register(self, file: _Candidate) -> None:
        with self.database.read() as session:
            known = self._find(session, file)
            is_known = known is not None and known.field.sha256 is not None
        # Reading takes seconds, so it holds no lock. Known contents need no second check of their links.
        summary = None if is_known else self._inspect(file.path)
        sha256 = summary.sha256 if summary else sha256_of(file.path)
        with self.database.write() as session:
            configuration = self._find(session, file)
            if configuration is None:
                assert summary is not None
                configuration = self._add(session, file, summary)
            elif summary and configuration.field.sha256 is None:
                self.outcome.warnings.extend(
                    configurations.give_file(session, configuration, summary, self._activity(session))
                )
                self.outcome.added.append(str(file.path))
            elif configuration.field.sha256 != sha256:
                raise _Refusal(
                    f"{file.path}: configuration {file.number} of replica {file.replica} is already registered "
                    f"with other contents: SHA-256 {configuration.field.sha256} there, {sha256} here"
                )
            else:
                self.outcome.known.append(str(file.path))
            if not is_located(session, configuration.id, str(file.path)):
                locate(session, configuration.id, str(file.path), self._activity(session))
                session.add(
                    InputFile(activity_id=self._activity(session), path=str(file.path), sha256=sha256)
                )

    def _find(self, session: Session, file: _Candidate) -> Configuration | None:
        query = select(Configuration).filter_by(number=file.number).join(Replica)
        return session.scalar(query.filter_by(simulation_id=self.simulation_id, name=file.replica))

    def _inspect(self, path: Path) -> FieldSummary:
        from cstardb_compute.formats import export  # Loads numba.

        return export.inspect(path, self.lattice, self.groups)

    def _add(self, session: Session, file: _Candidate, summary: FieldSummary) -> Configuration:
        activity_id = self._activity(session)
        replica = configurations.find_replica(session, self.simulation_id, file.replica, activity_id)
        if replica.activity_id == activity_id and replica.name not in self.outcome.new_replicas:
            self.outcome.new_replicas.append(replica.name)
            if configurations.current_cuts(session, self.simulation_id):
                self.outcome.warnings.append(
                    f"the new replica {replica.name} has no thermalisation cut yet, as others have"
                )
        added = configurations.store_configuration(session, replica, file.number, summary, activity_id)
        others = select(Configuration).where(
            Configuration.field_id == added.field_id, Configuration.id != added.id
        )
        if twin := session.scalar(others.join(Replica).filter_by(simulation_id=self.simulation_id).limit(1)):
            self.outcome.warnings.append(
                f"{file.path} has the same contents as {twin.replica.name}n{twin.number}. Both count, "
                "which is right only if every trajectory between them was rejected."
            )
        self.outcome.added.append(str(file.path))
        return added

    def _activity(self, session: Session) -> int:
        """Recorded with the first change, so a command that adds nothing leaves no trace."""
        if self._activity_id is None:
            self._activity_id = record_activity(session, "config add", {"ensemble": self.name}).id
        return self._activity_id


def _candidates(path: Path, outcome: Registration) -> Iterator[_Candidate]:
    try:
        if not path.is_dir():
            yield _named_file(path)
            return
        entries = sorted(path.iterdir(), key=lambda entry: natural_order(entry.name))
        matches = [entry for entry in entries if EXPORT_NAME.fullmatch(entry.name) and not entry.is_dir()]
        outcome.passed_over.extend(map(str, sorted(set(entries) - set(matches))))
        if not matches:
            # openQCD 2.x keeps the parts two folders down.
            parts = (part_of_configuration(x.name) for x in chain(entries, path.glob("*/*/*")))
            advice = next((f"; it has files that are each {part}" for part in parts if part), "")
            raise _Refusal(f"{path}: this folder has no file named <run>n<number>{advice}")
        for entry in matches:
            yield from _candidates(entry, outcome)
    except _Refusal as refusal:
        outcome.refused.append(str(refusal))
    except OSError as error:
        outcome.refused.append(f"{path}: cannot be read: {error.strerror}")


def _named_file(path: Path) -> _Candidate:
    if not path.is_file():
        raise _Refusal(f"{path}: {'not a regular file' if path.exists() else 'no such file or folder'}")
    if part := part_of_configuration(path.name):
        raise _Refusal(f"{path}: this is {part}")
    match = EXPORT_NAME.fullmatch(path.name)
    if not match or int(match["number"]) > configurations.MAX_NUMBER:
        raise _Refusal(f"{path}: the name must be <run>n<number>, without padding or extension")
    # A link keeps its own name, since that is what gives replica and number.
    absolute = path.parent.resolve() / path.name
    if not str(absolute).isprintable():
        raise _Refusal(f"{str(path)!r}: the path is not printable text")
    return _Candidate(absolute, match["replica"], int(match["number"]))
