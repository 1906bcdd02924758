"""The steps of `import correlators`: read all files, then check and store them in one transaction."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sqlalchemy.orm import Session

from cstardb.audit.overview import describe_correlators, times_of
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.registration import Mention
from cstardb.ensembles.standing.removals import names_to_join
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.file_names import FileName, Naming, Template, find_files
from cstardb.imports.correlators.series import Reading, Series, source_label
from cstardb.imports.correlators.statement import Statement, Times, check_name
from cstardb.imports.correlators.storing import Description, Known, store_correlator, stored_series
from cstardb.imports.correlators.tables import read_table
from cstardb.imports.journal import Journal
from cstardb.imports.store import Store, importing
from cstardb.imports.table.rows import by_replica, require_known
from cstardb.options.common import Progress, listed, listed_paths, listed_words
from cstardb.options.imports import CorrelatorImport
from cstardb.records.exchange import ImportSummary
from cstardb.storage.activities import IMPORT_CORRELATORS
from cstardb.storage.database import Database
from cstardb.storage.models import Activity, Ensemble
from cstardb.text.value_checks import NAME
from cstardb.weights.composition import importer_of, own_terms

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The signature comes first, or after a block of the user's own.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_FILES_NAMED = 20


def import_correlators(database: Database, options: CorrelatorImport) -> ImportSummary:
    check_name(options.name)
    files, journal = listed_paths(options.files), Journal()
    flavours = listed_words(options.flavours)
    with database.read() as session:
        ensemble = find_ensemble(session, options.ensemble)
        reading = Reading(options.name, ensemble.simulation.lattice.size[0], journal, options)
        statement, naming = _statement(ensemble, flavours, options), _naming(session, ensemble, options)
    series = _read_files(files, naming, reading, options.progress)
    parameters = _parameters(options, files, statement) | {"flavours": flavours}
    with importing(
        database, journal, IMPORT_CORRELATORS, parameters, options.again, options.dry_run
    ) as store:
        replicas = _store(store, series, reading, statement, options)
    return journal.summary(store.recorded_id, options.ensemble, replicas, options.dry_run)


def _statement(ensemble: Ensemble, flavours: Sequence[str], options: CorrelatorImport) -> Statement:
    source = (
        "" if options.source is None else source_label(NAME.check("the label of a source", options.source))
    )
    times = Times.of(options.x0, options.first_time, options.wrap, ensemble.simulation.lattice.size[0])
    return Statement.of(ensemble, options.symmetry, flavours, options.labels or {}, times, source)


def _naming(session: Session, ensemble: Ensemble, options: CorrelatorImport) -> Naming:
    return Naming(
        None if options.pattern is None else Template("--pattern", options.pattern),
        [*names_to_join(session, ensemble.simulation_id), *listed(options.replica)],
        guesses_replica=options.replica is None,
        words=(options.name, ensemble.name, ensemble.simulated.name),
    )


def _parameters(options: CorrelatorImport, files: Sequence[Path], statement: Statement) -> dict[str, Any]:
    """For the log. The checksums name every file, and the command may have named thousands."""
    named = [str(path.absolute()) for path in files[:_FILES_NAMED]]
    return {key: value for key, value in vars(options).items() if key not in ("name", "progress")} | {
        "correlator": options.name,
        "files": [*named, "…"] if len(files) > _FILES_NAMED else named,
        "labels": statement.labels,
        "x0": statement.times.x0,
        "first_time": statement.times.first,
    }


def _read_files(
    given: Sequence[Path], naming: Naming, reading: Reading, progress: Progress | None
) -> list[Series]:
    paths, series = find_files(given, naming.pattern, reading.journal), []
    for done, path in enumerate(paths, 1):
        series += read_file(naming.read(path), reading)
        if progress and len(paths) > 1:
            progress(done, len(paths))
    return series


def read_file(name: FileName, reading: Reading) -> list[Series]:
    """Its content tells its format, whatever its name ends in."""
    if is_hdf5(name.path):
        from cstardb.imports.correlators.hdf5 import read_hdf5

        return read_hdf5(name, reading)
    data = reading.journal.read(name.path, limits.CORRELATOR_MIB)
    if reading.options.dataset is not None or reading.options.numbers is not None:
        raise CstardbError(f"{name.path}: this is no HDF5 file, so --dataset and --numbers do not apply")
    return read_table(name, data, reading)


def is_hdf5(path: Path) -> bool:
    try:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with path.open("rb") as file:
            start = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    except OSError:  # The reader of texts says why.
        return False
    return any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)


def _store(
    store: Store, series: Sequence[Series], reading: Reading, statement: Statement, options: CorrelatorImport
) -> list[str]:
    """Gives the names of the replicas."""
    session, name = store.session, options.name
    ensemble = find_ensemble(session, options.ensemble)
    if reading.weights and not (own_terms(ensemble) or importer_of(session, ensemble)):
        column, place = next(iter(reading.weights.items()))
        raise CstardbError(
            f"{place}: the column {column} would enter no weight. First give the weights to `cstardb import "
            "table`. If it is no weight, name the column of the values with --column"
        )
    store.is_a_copy = bool(reading.stated)
    statement, before = (
        statement.with_columns(ensemble, reading.stated),
        _description(session, ensemble, name),
    )
    groups = by_replica(
        series, ensemble.name, names_to_join(session, ensemble.simulation_id), options.replica
    )
    series = _join_configurations(store, ensemble, groups)
    if before and not options.again:
        _refuse_contradictions(name, statement, before)
    stored = stored_series(session, ensemble, name)
    known = Known(() if options.again else stored, Copies(stored), before)
    times = store_correlator(store, ensemble, series, reading, statement, known).times
    if before and before.times != times and len(times_of(session, ensemble, name)) > 1:
        raise CstardbError(
            f"{series[0].place}: {name} has the times {times[0]}-{times[-1]} here, but would keep "
            f"{before.times[0]}-{before.times[-1]} on other configurations or sources; import all of it again, or "
            "first retract the rest"
        )
    return list(groups)


def _join_configurations(
    store: Store, ensemble: Ensemble, groups: Mapping[str, Sequence[Series]]
) -> list[Series]:
    """Tells each series its configuration, and gives them in the order of their chains."""
    for name, group in groups.items():
        NAME.check(f"{group[0].place}: the name of a replica", name)
    # Those that only earlier correlators have named are no list to check against.
    require_known(store.session, ensemble, groups, lists=Activity.kind != IMPORT_CORRELATORS)
    ordered = []
    for name, group in groups.items():
        mentions = dict.fromkeys((own.number for own in group), Mention())
        replica = store.register(ensemble.simulation, name, mentions)
        for own in sorted(group, key=lambda x: x.number):
            configuration = replica.configurations[own.number]
            own.chain, own.configuration_id, own.field_id = (
                replica.name,
                configuration.id,
                configuration.field_id,
            )
            ordered.append(own)
    return ordered


def _description(session: Session, ensemble: Ensemble, name: str) -> Description | None:
    if not (found := describe_correlators(session, ensemble, name)):
        return None
    (info,) = found
    times = range(info.first_time, info.first_time + info.slices)
    return Description(info.symmetry, info.flavours, info.labels, times)


def _refuse_contradictions(name: str, statement: Statement, stored: Description) -> None:
    pairs = {
        "the symmetry": (stored.symmetry, statement.symmetry),
        "the flavours": (",".join(stored.flavours), ",".join(statement.flavours)),
        **{
            f"the label {key} =": (stored.labels.get(key, ""), text) for key, text in statement.labels.items()
        },
    }
    for what, (old, new) in pairs.items():
        if old and new and old != new:
            raise CstardbError(
                f"{name} is stored with {what} {old}, not {new}; nothing was stored. Give another "
                "correlator another name with --as, or correct this one with --again"
            )
