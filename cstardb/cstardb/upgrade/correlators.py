"""Marks the imported correlators that earlier releases took as they came: unshifted, mixed or stored twice."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.audit.overview import describe_correlators
from cstardb.errors import CstardbError
from cstardb.imports.correlators.channels import other_channel
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.file_names import Naming, Template
from cstardb.imports.correlators.importer import is_hdf5, read_file
from cstardb.imports.correlators.series import Reading, Series
from cstardb.imports.correlators.shape import GROSS, SIGNS, Evidence, binned, find_unshifted
from cstardb.imports.correlators.storing import StoredSeries, stored_series
from cstardb.imports.journal import Journal
from cstardb.options.imports import CorrelatorFormat
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_CORRELATORS
from cstardb.upgrade.old_rows import OldRows

_Doubt = tuple[Sequence[Series], str]


def doubtful_correlators(old: OldRows) -> None:
    session, ensemble = old.session, old.ensemble
    extent, earlier = ensemble.simulation.lattice.size[0], {activity.id for activity in old.activities}
    for info in describe_correlators(session, ensemble):
        rows = stored_series(session, ensemble, info.name)
        if earlier.isdisjoint(row.activity_id for row in rows):
            continue
        for activity in old.of_kind(IMPORT_CORRELATORS):
            if activity.parameters["correlator"] == info.name:
                _read_attributes(session, activity, rows, extent)
        chain = sorted(
            (row for row in rows if len(row.values) == info.slices), key=lambda x: (x.replica, x.number)
        )
        for wrong, fault in (*_unshifted(chain, info.symmetry, extent), *_mixed(chain), *_copied(rows)):
            named = set(map(id, wrong))
            ids = [row.id for row in rows if id(row) in named and row.activity_id in earlier]
            old.doubt("result", ids, f"the correlator {info.name} {fault}")


def _unshifted(rows: Sequence[Series], symmetry: str, extent: int) -> Iterator[_Doubt]:
    way = "Import it again with --x0 and --again, or withdraw it with `cstardb retract correlator`"
    if not rows:
        return
    if found := list(find_unshifted(rows, extent)):
        # What holds for all sources together may hold for none of them.
        telling = found[:-1] if len(found) > 1 and len(found[-1].series) == len(rows) else found
        wrong = [row for each in telling for row in each.series]
        yield wrong, f"does not count t from its source, since {found[0].cause}. {way}"
    elif symmetry in SIGNS and Evidence(binned(rows, extent)).contradicts(symmetry, GROSS):
        yield (
            rows,
            f"is stored as {symmetry}, and clearly is not. Import it again with --symmetry and --again",
        )


def _mixed(rows: Sequence[Series]) -> Iterator[_Doubt]:
    if found := other_channel((), rows, ()):
        yield (
            rows,
            f"mixes two channels: {found[1]}. Retract its imports, and import each sort of file by itself",
        )


def _copied(rows: Sequence[Series]) -> Iterator[_Doubt]:
    copies = Copies(rows)
    if pairs := [(row, original) for row in rows if (original := copies.original_of(row))]:
        copy, original = pairs[0]
        yield (
            [row for row, _ in pairs],
            f"counts twice in {len(pairs)} of its rows: that of {copy.title} in {copy.place} repeats that of "
            f"{original.title}. Withdraw the copies with `cstardb retract correlator` or `cstardb retract import`",
        )


def _read_attributes(
    session: Session, activity: models.Activity, rows: Sequence[StoredSeries], extent: int
) -> None:
    """From the files that are still there, and still have the stored values."""
    given, own = activity.parameters, {x.values.tobytes(): x for x in rows if x.activity_id == activity.id}
    naming = Naming(given["pattern"] and Template("--pattern", given["pattern"]), (), True, ())
    options = CorrelatorFormat(part=given["part"], dataset=given["dataset"], numbers=given["numbers"])
    reading = Reading("", extent, Journal(), options)
    paths = session.scalars(select(models.InputFile.path).filter_by(activity_id=activity.id)) if own else ()
    for path in filter(is_hdf5, map(Path, paths)):
        with suppress(CstardbError):
            for series in read_file(naming.read(path), reading):
                if row := own.get(series.values.tobytes()):
                    row.attributes, row.where = series.attributes, series.where
