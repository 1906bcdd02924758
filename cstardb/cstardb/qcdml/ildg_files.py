"""What QCDml must say of the ILDG file of each configuration."""

from dataclasses import dataclass

from cstardb.ensembles.registration import ildg_records
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.exports.configurations import Plan, file_name
from cstardb.options.common import Progress, with_progress
from cstardb.storage.database import Database
from cstardb_compute.errors import FormatError


@dataclass(frozen=True)
class IldgRecord:
    field: str
    crc: int
    plaquette: float


@dataclass(frozen=True)
class IldgFile:
    replica: str
    number: int
    trajectory: int | None
    file_name: str
    lfn: str | None
    """The logical name inside the file."""
    precision: int
    records: tuple[IldgRecord, ...]
    exists: bool
    """If not, this is the file that `export configs` would write."""


def ildg_files(
    database: Database, name: str, selection: Selection, progress: Progress | None
) -> list[IldgFile]:
    """The newest that was exported or registered. A configuration without one is converted, and nothing kept."""
    plan, files = Plan.of(database, name, selection, "ildg"), []
    unknown = plan.conversions([c for c in plan.chosen if c not in plan.files])
    try:
        measured = {c: ildg_records(unknown[c].measure()) for c in with_progress(unknown, progress)}
    except FormatError as error:
        raise CstardbError(str(error)) from None
    for c in plan.chosen:
        if c in unknown:
            stated, own, lfn, bits = measured[c], file_name(c, "ildg"), None, 64
        else:
            row = plan.files[c][-1]
            stated, own, lfn, bits = row.ildg_records, row.path.rpartition("/")[2], row.lfn, row.bits
        records = tuple(IldgRecord(field, int(x["crc"]), x["plaquette"]) for field, x in stated.items())
        files.append(IldgFile(c.replica, c.number, c.trajectory, own, lfn, bits, records, c not in unknown))
    return files
