"""`config add`: checks configuration files and registers them, each in a transaction of its own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.file_names import Candidate, Search
from cstardb.ensembles.locations import confirmations, is_untouched, note_damage, sha256_of
from cstardb.ensembles.plausibility import likely_mistakes, require_counted_once
from cstardb.ensembles.registration import (
    ContradictionError,
    Mention,
    Registrar,
    Stored,
    note_supply,
    stored_configurations,
)
from cstardb.ensembles.standing.removals import removals_of
from cstardb.ensembles.standing.supplies import Supply, files_beside
from cstardb.errors import CstardbError, FilesRefusedError
from cstardb.options.common import Progress, with_progress
from cstardb.records.ensembles import Registration
from cstardb.storage.activities import CONFIG_ADD, record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import ConfigurationFile, InputFile, Simulation
from cstardb.storage.models.views import recorded_location
from cstardb.text.notation import some
from cstardb.text.value_checks import FROM_ZERO, REPLICA_NAME
from cstardb_compute.errors import FormatError
from cstardb_compute.formats.field_files import inspect
from cstardb_compute.formats.layout import Findings
from cstardb_compute.formats.links import UNITARITY_TOLERANCE
from cstardb_compute.schema.physics import Groups, Lattice


def add_files(
    database: Database,
    name: str,
    paths: Iterable[Path],
    replica: str | None,
    number: int | None,
    progress: Progress | None,
) -> Registration:
    replica = None if replica is None else REPLICA_NAME.check("the replica", replica)
    number = None if number is None else FROM_ZERO.check("the number", number)
    adding = _Adding(database, name)
    search = Search(adding.lattice, adding.groups, replica, number, adding.outcome)
    found = [(c, not path.is_dir()) for path in paths for c in search.candidates(path)]
    candidates, named = list(dict(found)), {c for c, is_named in found if is_named}
    if number is not None and len(candidates) > 1:
        raise CstardbError(f"--number is for one file, and there are {len(candidates)}")
    # In the order of the chain, which tells rejected trajectories from copies.
    replicas = list(dict.fromkeys(c.replica for c in candidates))
    candidates.sort(key=lambda c: (replicas.index(c.replica), c.number))
    for candidate in with_progress(candidates, progress):
        try:
            adding.add(candidate, candidate in named)
        except FormatError as error:
            adding.outcome.refused.append(str(error))
        except ContradictionError as error:
            adding.outcome.refused.append(f"{candidate.path}: {error}")
    outcome = adding.finish()
    if outcome.refused:
        raise FilesRefusedError(outcome)
    return outcome


class _Adding:
    """Reading a file takes seconds, so that holds no lock."""

    def __init__(self, database: Database, name: str) -> None:
        self._database, self._name, self.outcome = database, name, Registration()
        with database.read() as session:
            simulation = find_ensemble(session, name).simulation
            self._simulation_id, self.lattice, self.groups = _identity(simulation)
        self._activity_id: int | None = None
        self._supply, self._removed = Supply(), defaultdict[str, list[int]](list)
        self._caveats, self._largest_distance = defaultdict[str, list[str]](list), 0.0

    def add(self, file: Candidate, is_named: bool) -> None:
        """A folder may be given again and again, so only a named file is always read."""
        with self._database.read() as session:
            removals = removals_of(session, self._simulation_id, file.replica)
            earlier = stored_configurations(session, removals, [file.number]).get(file.number)
            read_at = confirmations(session, [earlier.id] if earlier else []).get(str(file.path))
        must_read = is_named or not is_untouched(file.path, read_at)
        if earlier and file.number in removals.configurations:
            is_free = earlier.sha256 and not removals.whole_by
            if is_free and must_read and (found := self._other_field(file.path, earlier)):
                self._store(file, found.summary.sha256, found)
            else:
                self._removed[file.replica].append(file.number)
        elif not (earlier and earlier.sha256 and removals.replica_id):
            found = inspect(file.path, self.lattice, self.groups)
            self._store(file, found.summary.sha256, found)
        elif must_read and (sha256 := sha256_of(file.path)) != earlier.sha256:
            raise self._other_contents(file, earlier, sha256)
        elif read_at is None:
            self._store(file, earlier.sha256, None)  # Known contents need no second check of their links.
        else:
            note_supply(self._supply, removals.replica_id, {file.number: Mention(paths=[str(file.path)])})
            self.outcome.known.append(str(file.path))

    def _other_field(self, path: Path, removed: Stored) -> Findings | None:
        """If the file is sound, and not the one that was removed."""
        if sha256_of(path) == removed.sha256:
            return None
        try:
            return inspect(path, self.lattice, self.groups)
        except FormatError:
            return None

    def _store(self, file: Candidate, sha256: str, found: Findings | None) -> None:
        """The outcome learns of the file only once nothing can refuse it any more."""
        path = str(file.path)
        mentions = {file.number: Mention(found=found, paths=[path])}
        with self._database.write() as session:
            # Recorded with the first change, so a command that adds nothing leaves no trace.
            parameters = {"ensemble": self._name}
            activity = cache(lambda: self._activity_id or record_activity(session, CONFIG_ADD, parameters).id)
            registrar = Registrar(session, self._unchanged_simulation(session), file.replica, activity)
            replica = registrar.register(mentions)
            own, added = replica.configurations[file.number], registrar.added
            if own.sha256 != sha256:
                raise ContradictionError(
                    "its configuration was changed while the file was read; add it again"
                )
            if is_new := bool(added["configurations"] or added["completed configurations"]):
                require_counted_once(session, [own.id])
            if added.total():
                session.add(InputFile(activity_id=activity(), path=path, sha256=sha256))
        if added.total():
            self._activity_id = activity()
        if added["completed configurations"]:
            # The file rests on the import that made its configuration, which cannot be undone before it.
            self._supply.add(replica.id, files_beside(path), [file.number])
        else:
            note_supply(self._supply, replica.id, mentions)
        if added["replicas"]:
            self.outcome.new_replicas.append(file.replica)
        self.outcome.warnings.extend(registrar.warnings)
        if registrar.removals.has(file.number):
            self._removed[file.replica].append(file.number)
        else:
            (self.outcome.added if is_new else self.outcome.known).append(path)
        if found:
            self._largest_distance = max(self._largest_distance, found.distance)
            for caveat in _caveats(found, self.lattice):
                self._caveats[caveat].append(path)

    def _unchanged_simulation(self, session: Session) -> Simulation:
        """Checking thousands of files takes hours, and meanwhile someone may edit the ensemble."""
        now = find_ensemble(session, self._name).simulation
        if _identity(now) != (self._simulation_id, self.lattice, self.groups):
            raise CstardbError(f"{self._name} was changed while its files were checked; add them again")
        return now

    def _other_contents(self, file: Candidate, own: Stored, sha256: str) -> ContradictionError:
        """If the file is a recorded copy, that is noted as damaged."""
        copies = select(recorded_location.c.id).where(recorded_location.c.finding.is_distinct_from("damaged"))
        exports = select(ConfigurationFile).filter_by(configuration_id=own.id, source_sha256=own.sha256)
        with self._database.write() as session:
            if key := session.scalar(
                copies.filter_by(configuration_id=own.id, path=str(file.path), site=None)
            ):
                note_damage(session, self._name, [key])
            is_export = session.scalar(exports.filter_by(sha256=sha256).limit(1)) is not None
        label = f"configuration {file.number} of replica {file.replica}"
        if is_export:
            return ContradictionError(
                f"this is an export of {label}, which is already registered in its original format"
            )
        return ContradictionError(
            f"{label} is already registered with other contents: SHA-256 {own.sha256} there, {sha256} here. "
            "If it is of another chain, give --replica"
        )

    def finish(self) -> Registration:
        warnings = self.outcome.warnings
        # Thousands of files get one line for each cause.
        for caveat, paths in self._caveats.items():
            warnings.append(f"{some(paths, most=1)}: {caveat.format(distance=self._largest_distance)}")
        if self._activity_id is not None:
            with self._database.write() as session:
                self._supply.log(session, self._activity_id)
        with self._database.read() as session:
            for name, numbers in self._removed.items():
                warnings += removals_of(session, self._simulation_id, name).notice(numbers)
            if self._activity_id is not None:
                warnings += likely_mistakes(session, self._activity_id)
        return replace(self.outcome, id=self._activity_id)


def _identity(simulation: Simulation) -> tuple[int, Lattice, Groups]:
    return simulation.id, simulation.lattice, simulation.groups


def _caveats(found: Findings, lattice: Lattice) -> Iterator[str]:
    """What an ILDG, SciDAC or NERSC file leaves open."""
    if (layout := found.layout).format == "openqcd":
        return
    if not all(block.checksum for block in layout.blocks):
        yield "no checksum is stated, so damage before today would show only if it spoiled a link"
    if not layout.states_size:
        yield "no lattice size is stated. The length fits the ensemble's size, which was taken"
    if lattice.cstar and not layout.states_boundaries:
        yield "C* boundaries cannot be stated. The links were taken for the true ones of the physical lattice"
    if found.distance > UNITARITY_TOLERANCE:
        yield "the links are rounded, and up to {distance:.1e} from SU(3). Jobs project them onto it"
