"""The steps of `import correlators`: read and check all files, then store them in one transaction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cstardb.audit.imported_correlators import describe_correlators, lengths_of
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.replicas import replica_names
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.columns import HEADING
from cstardb.imports.correlators.description import WORD, Description, Statement, check_name, settle
from cstardb.imports.correlators.file_names import FileName, Naming, Template, find_files
from cstardb.imports.correlators.one_configuration import read_one_configuration
from cstardb.imports.correlators.rows import find_configurations, store_series
from cstardb.imports.correlators.series import PARTS, Reading, Series, source_label
from cstardb.imports.correlators.tables import TableReader
from cstardb.imports.journal import Journal
from cstardb.imports.store import Store, importing
from cstardb.imports.table.file import is_text, read_grid
from cstardb.imports.table.lines import Text
from cstardb.imports.table.replicas import by_replica
from cstardb.imports.table.text import has_header
from cstardb.records.exchange import ImportSummary
from cstardb.storage.activities import IMPORT_CORRELATORS
from cstardb.storage.database import Database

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

    def run(self, database: Database, progress: Callable[[int, int], None] | None) -> ImportSummary:
        check_name(self.correlator)
        if self.part not in (None, *PARTS):
            raise CstardbError(f"the part must be real or imag, not {self.part!r}")
        with database.read() as session:
            ensemble = find_ensemble(session, self.ensemble)
            statement = Statement.of(ensemble, self.symmetry, self.flavours, self.labels)
            extent, replicas = (
                ensemble.simulation.lattice.size[0],
                replica_names(session, ensemble.simulation_id),
            )
            words = (self.correlator, ensemble.name, ensemble.simulated.name)
        options = self.part, self.column, self.dataset, self.numbers, self.sheet, self.decimal
        reading = Reading(self.correlator, extent, journal := Journal(), *options)
        pattern = None if self.pattern is None else Template("--pattern", self.pattern)
        naming = Naming(pattern, [*replicas, *filter(None, [self.replica])], self.replica is None, words)
        series = self._read(naming, reading, progress)
        # The checksums name every file, and the command may have named thousands.
        files = [str(path.absolute()) for path in self.files[:_FILES_NAMED]]
        parameters = {
            **vars(self),
            "files": files + ["…"] * (len(self.files) > _FILES_NAMED),
            "labels": statement.labels,
        }
        with importing(database, journal, IMPORT_CORRELATORS, parameters, self.again, self.dry_run) as store:
            replicas = self._store(store, series, statement, reading)
        return journal.summary(store.recorded_id, self.ensemble, replicas, self.dry_run)

    def _read(
        self, naming: Naming, reading: Reading, progress: Callable[[int, int], None] | None
    ) -> list[Series]:
        prefix = "" if self.source is None else source_label(WORD.check("the label of a source", self.source))
        paths, series = find_files(self.files, naming.pattern, reading.journal), []
        for done, path in enumerate(paths, 1):
            series += read_file(naming.read(path), reading)
            if progress and len(paths) > 1:
                progress(done, len(paths))
        for own in series:
            for what, text in (("label of a source", own.source), ("name of a replica", own.replica)):
                if text:
                    WORD.check(f"{own.place}: the {what}", text)
            own.source = "/".join(filter(None, (prefix, own.source)))
        return series

    def _store(self, store: Store, series: list[Series], statement: Statement, reading: Reading) -> list[str]:
        session, name = store.session, self.correlator
        ensemble = find_ensemble(session, self.ensemble)
        groups = by_replica(
            series, ensemble.name, replica_names(session, ensemble.simulation_id), self.replica
        )
        groups = {replica: sorted(own, key=lambda x: x.number) for replica, own in groups.items()}
        series = [x for own in groups.values() for x in own]
        stored = next(iter(describe_correlators(session, ensemble, name)), None)
        description = settle(
            statement.with_columns(ensemble, reading.stated), stored, series, reading, self.again
        )
        joined = list(zip(find_configurations(store, ensemble, groups), series, strict=True))
        before = stored and Description(stored.symmetry, stored.flavours, stored.labels, stored.slices)
        store_series(store, ensemble, name, joined, description, is_amended=before not in (None, description))
        if stored and stored.slices != description.slices and len(lengths_of(session, ensemble, name)) > 1:
            raise CstardbError(
                f"{series[0].place}: {name} has {description.slices} time slices here, but would keep {stored.slices} "
                "on other configurations or sources; import all of it again, or first retract the rest"
            )
        return list(groups)


def read_file(name: FileName, reading: Reading) -> list[Series]:
    """By its content, whatever its name ends in."""
    path = name.path
    if _is_hdf5(path):
        from cstardb.imports.correlators.hdf5 import read_hdf5

        return read_hdf5(name, reading)
    data = reading.journal.read(path, limits.CORRELATOR_MIB)
    if reading.dataset is not None or reading.numbers is not None:
        raise CstardbError(f"{path}: this is no HDF5 file, so --dataset and --numbers do not apply")
    if is_text(data) and reading.sheet is None and not has_header(text := Text(path, data), HEADING):
        return read_one_configuration(text, name, reading)
    return TableReader(read_grid(path, data, reading.sheet, HEADING), name.origin, reading).read()


def _is_hdf5(path: Path) -> bool:
    try:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with path.open("rb") as file:
            start = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    except OSError:  # The reader of texts says why.
        return False
    return any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)
