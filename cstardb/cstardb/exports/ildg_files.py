"""What QCDml must say of the ILDG file of each configuration."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from cstardb.ensembles.registration import ildg_records
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.exports.configurations import Plan, file_name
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
    database: Database, name: str, selection: Selection, progress: Callable[[int, int], None] | None
) -> list[IldgFile]:
    """The newest that was exported or registered. A configuration without one is converted, and nothing kept."""
    plan, files = Plan.of(database, name, selection, "ildg"), []
    unknown, done = plan.conversions([c for c in plan.chosen if c not in plan.files]), count()
    for c in plan.chosen:
        if c in unknown:
            if progress:
                progress(next(done), len(unknown))
            try:
                stated = ildg_records(unknown[c].measure())
            except FormatError as error:
                raise CstardbError(str(error)) from None
            own, lfn, bits = file_name(c, "ildg"), None, 64
        else:
            row = plan.files[c][-1]
            stated, own, lfn, bits = row.ildg_records, row.path.rpartition("/")[2], row.lfn, row.bits
        records = tuple(IldgRecord(field, int(x["crc"]), x["plaquette"]) for field, x in stated.items())
        files.append(IldgFile(c.replica, c.number, c.trajectory, own, lfn, bits, records, c not in unknown))
    if progress and unknown:
        progress(len(unknown), len(unknown))
    return files
