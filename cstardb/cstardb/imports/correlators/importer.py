"""The steps of `import correlators`: read and check all files, then store them in one transaction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cstardb.audit.imported_correlators import describe_correlators, times_of
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.standing.removals import names_to_join
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.file_names import FileName, Naming, Template, find_files
from cstardb.imports.correlators.series import PARTS, Reading, Series, source_label
from cstardb.imports.correlators.statement import WORD, Description, Statement, Times, check_name, settle
from cstardb.imports.correlators.storing import find_configurations, store_series, stored_series
from cstardb.imports.correlators.tables import HEADING, TableReader, read_one_configuration
from cstardb.imports.journal import Journal
from cstardb.imports.store import Store, importing
from cstardb.imports.table.reader import Text, has_header, is_text, read_grid
from cstardb.imports.table.replicas import by_replica
from cstardb.records.exchange import ImportSummary
from cstardb.storage.activities import IMPORT_CORRELATORS
from cstardb.storage.database import Database
from cstardb.weights.composition import importer_of, own_terms
from cstardb_compute.schema.physics import Lattice

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The signature comes first, or after a block of the user's own.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_FILES_NAMED = 20


@dataclass(frozen=True)
class CorrelatorImport:
    ensemble: str
    files: Sequence[Path]
    correlator: str
    symmetry: str | None
    flavours: Sequence[str]
    labels: Mapping[str, object]
    source: str | None
    replica: str | None
    part: str | None
    column: str | None
    pattern: str | None
    dataset: str | None
    numbers: str | None
    sheet: str | None
    decimal: str | None
    again: bool
    dry_run: bool
    x0: object = None
    first_time: int | None = None
    wrap: str | None = None
    ignore_attributes: Sequence[str] = ()

    def run(self, database: Database, progress: Callable[[int, int], None] | None) -> ImportSummary:
        check_name(self.correlator)
        if self.part not in (None, *PARTS):
            raise CstardbError(f"the part must be real or imag, not {self.part!r}")
        with database.read() as session:
            ensemble = find_ensemble(session, self.ensemble)
            statement = Statement.of(ensemble, self.symmetry, self.flavours, self.labels)
            lattice, replicas = ensemble.simulation.lattice, names_to_join(session, ensemble.simulation_id)
            words = (self.correlator, ensemble.name, ensemble.simulated.name)
        options = self.part, self.column, self.dataset, self.numbers, self.sheet, self.decimal
        times, journal = Times.of(self.x0, self.first_time, self.wrap, lattice.size[0]), Journal()
        reading = Reading(self.correlator, lattice.size[0], journal, *options, self.ignore_attributes)
        pattern = None if self.pattern is None else Template("--pattern", self.pattern)
        naming = Naming(pattern, [*replicas, *filter(None, [self.replica])], self.replica is None, words)
        series = self._read(naming, reading, times, lattice, progress)
        # The checksums name every file, and the command may have named thousands.
        files = [str(path.absolute()) for path in self.files[:_FILES_NAMED]]
        parameters = {
            **vars(self),
            "files": files + ["…"] * (len(self.files) > _FILES_NAMED),
            "labels": statement.labels,
            "x0": times.x0,
            "first_time": times.first,
        }
        with importing(database, journal, IMPORT_CORRELATORS, parameters, self.again, self.dry_run) as store:
            replicas = self._store(store, series, statement, reading, times)
        return journal.summary(store.recorded_id, self.ensemble, replicas, self.dry_run)

    def _read(
        self,
        naming: Naming,
        reading: Reading,
        times: Times,
        lattice: Lattice,
        progress: Callable[[int, int], None] | None,
    ) -> list[Series]:
        prefix = "" if self.source is None else source_label(WORD.check("the label of a source", self.source))
        paths, series = find_files(self.files, naming.pattern, reading.journal), []
        for done, path in enumerate(paths, 1):
            series += read_file(naming.read(path), reading)
            if progress and len(paths) > 1:
                progress(done, len(paths))
        times.apply(series, reading, lattice)
        for own in series:
            for what, text in (("label of a source", own.source), ("name of a replica", own.replica)):
                if text:
                    WORD.check(f"{own.place}: the {what}", text)
            own.source = "/".join(filter(None, (prefix, own.source)))
        return series

    def _store(
        self, store: Store, series: list[Series], statement: Statement, reading: Reading, times: Times
    ) -> list[str]:
        session, name = store.session, self.correlator
        ensemble = find_ensemble(session, self.ensemble)
        if reading.weights and not (own_terms(ensemble) or importer_of(session, ensemble)):
            column, place = next(iter(reading.weights.items()))
            raise CstardbError(
                f"{place}: the column {column} would enter no weight. First give the weights to `cstardb import "
                "table`. If it is no weight, name the column of the values with --column"
            )
        groups = by_replica(
            series, ensemble.name, names_to_join(session, ensemble.simulation_id), self.replica
        )
        groups = {replica: sorted(own, key=lambda x: x.number) for replica, own in groups.items()}
        series = [x for own in groups.values() for x in own]
        store.is_a_copy = bool(reading.stated)
        stored = next(iter(describe_correlators(session, ensemble, name)), None)
        joined = list(zip(find_configurations(store, ensemble, groups), series, strict=True))
        peers = stored_series(session, ensemble, name)
        statement = statement.with_columns(ensemble, reading.stated)
        description = settle(statement, stored, peers, series, reading, times, self.again)
        before = stored and Description(
            stored.symmetry,
            stored.flavours,
            stored.labels,
            range(stored.first_time, stored.first_time + stored.slices),
        )
        store_series(
            store, ensemble, name, joined, description, before not in (None, description), Copies(peers)
        )
        if before and before.times != description.times and len(times_of(session, ensemble, name)) > 1:
            raise CstardbError(
                f"{series[0].place}: {name} has the times {series[0].first}-{series[0].last} here, but would keep "
                f"{before.times[0]}-{before.times[-1]} on other configurations or sources; import all of it again, or "
                "first retract the rest"
            )
        return list(groups)


def read_file(name: FileName, reading: Reading) -> list[Series]:
    """By its content, whatever its name ends in."""
    path = name.path
    if is_hdf5(path):
        from cstardb.imports.correlators.hdf5 import read_hdf5

        return read_hdf5(name, reading)
    data = reading.journal.read(path, limits.CORRELATOR_MIB)
    if reading.dataset is not None or reading.numbers is not None:
        raise CstardbError(f"{path}: this is no HDF5 file, so --dataset and --numbers do not apply")
    if reading.has_recipe and is_text(data):
        data += b"\n"  # Its program has ended well, so it is not cut short.
    if is_text(data) and reading.sheet is None and not has_header(text := Text(path, data), HEADING):
        return read_one_configuration(text, name, reading)
    return TableReader(read_grid(path, data, reading.sheet, HEADING), name.origin, reading).read()


def is_hdf5(path: Path) -> bool:
    try:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with path.open("rb") as file:
            start = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    except OSError:  # The reader of texts says why.
        return False
    return any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)
