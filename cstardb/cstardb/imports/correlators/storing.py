"""Checks the series of a correlator against each other and the catalogue, and stores those that are new."""

import math
from array import array
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import Any

from msgspec.json import decode
from sqlalchemy import Text, cast, select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import ContradictionError
from cstardb.errors import CstardbError
from cstardb.imports.configurations import Mention, store_replica
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.series import Series, title_of
from cstardb.imports.correlators.statement import Description
from cstardb.imports.correlators.tables import DUPLICATE_ADVICE
from cstardb.imports.store import Earlier, Incoming, Kind, Store
from cstardb.imports.table.cells import SAME
from cstardb.imports.table.replicas import require_known
from cstardb.storage.activities import IMPORT_CORRELATORS
from cstardb.storage.bulk_rows import among
from cstardb.storage.models import Activity, Configuration, Ensemble, ImportedCorrelator, Replica, Result
from cstardb.storage.models.views import current_imported_correlator


class StoredSeries(Series):
    __slots__ = ("activity_id", "id", "is_imported", "symmetry")
    id: int
    activity_id: int
    is_imported: bool
    symmetry: str


def stored_series(session: Session, ensemble: Ensemble, name: str) -> list[StoredSeries]:
    """The oldest first."""
    view, found = current_imported_correlator.c, []
    query = (
        select(Replica.name, Configuration.number, view.source, cast(view.points, Text), view.first_time)
        .add_columns(
            view.source_time, cast(view.attributes, Text), Configuration.field_id, view.id, view.symmetry
        )
        .add_columns(Result.activity_id, Result.task_id)
        .join_from(current_imported_correlator, Configuration, Configuration.id == view.configuration_id)
        .join(Replica, Replica.id == Configuration.replica_id)
        .join(Result, Result.id == view.id)
        .where(view.ensemble_id == ensemble.id, view.name == name, ~Configuration.removed)
    )
    attributes_of = cache(lambda text: decode(text or "{}"))
    for row in session.execute(query.order_by(view.id).execution_options(yield_per=2000)):
        replica, number, source, points, first, x0, attributes, field_id, key, symmetry, activity_id, task = (
            row
        )
        place = f"import {activity_id}" if task is None else f"the stored run on {replica}n{number}"
        found.append(own := StoredSeries(replica, number, source, array("d", decode(points)), place))
        own.first, own.x0, own.attributes, own.field_id = first, x0, attributes_of(attributes), field_id
        own.chain = replica
        own.id, own.activity_id, own.is_imported, own.symmetry = key, activity_id, task is None, symmetry
    return found


def require_no_merged_copies(session: Session, last_activity: int) -> None:
    """What came with later activities must not repeat what was there. Each side has checked its own rows."""
    view = current_imported_correlator.c
    merged = select(view.ensemble_id, view.name).join(Result, Result.id == view.id)
    for ensemble_id, name in session.execute(
        merged.where(Result.activity_id > last_activity).distinct()
    ).all():
        rows = stored_series(session, ensemble := session.get_one(Ensemble, ensemble_id), name)
        ours = {id(row): row for row in rows if row.activity_id <= last_activity}
        theirs = [row for row in rows if ours and id(row) not in ours]
        copies = Copies([*ours.values(), *theirs])
        for row in theirs:
            if (original := copies.original_of(row)) and id(original) in ours:
                raise ContradictionError(
                    f"in {ensemble.name}, its correlator {name} of {row.title} has the same values as that of "
                    f"{original.title} here, so it would count twice. Withdraw one with `cstardb retract correlator`"
                )


Key = tuple[Hashable, ...]


def _first_difference(first: Sequence[float], second: Sequence[float]) -> int | None:
    pairs = () if first == second else zip(first, second, strict=False)
    return next((t for t, (a, b) in enumerate(pairs) if not math.isclose(a, b, rel_tol=SAME)), None)


_CORRELATORS = Kind(
    "correlators",
    ImportedCorrelator,
    "ensemble_id name configuration_id source",
    "symmetry first_flavour_id second_flavour_id labels points first_time source_time attributes",
    "compared",
    same=lambda a, b: len(a) == len(b) and _first_difference(a, b) is None,
    advice=DUPLICATE_ADVICE,
)


def find_configurations(
    store: Store, ensemble: Ensemble, groups: Mapping[str, Sequence[Series]]
) -> list[int]:
    """The id for each series, replica after replica. Each is told its replica and its field."""
    # Those that only earlier correlators have named are no list to check against.
    require_known(store.session, ensemble, groups, lists=Activity.kind != IMPORT_CORRELATORS)
    ids = []
    for name, own in groups.items():
        mentions = dict.fromkeys((series.number for series in own), Mention())
        replica = store_replica(store, ensemble.simulation, name, mentions)
        for series in own:
            series.chain, series.field_id = replica.name, replica.configurations[series.number].field_id
            ids.append(replica.configurations[series.number].id)
    return ids


def store_series(
    store: Store,
    ensemble: Ensemble,
    name: str,
    joined: Sequence[tuple[int, Series]],
    description: Description,
    is_amended: bool,
    copies: Copies,
) -> None:
    """A description is kept in the rows. So if it is amended, rows with the known values are stored anew."""
    ids = {flavour.name: flavour.id for flavour in ensemble.flavours}
    pair = tuple(ids[flavour] for flavour in description.flavours) or (None, None)
    shared = description.symmetry, *pair, description.labels
    earlier, rows = _earlier(store, ensemble, name, sorted({key for key, _ in joined})), []
    offered: dict[Key, Sequence[float]] = {}
    for configuration_id, series in joined:
        key, values = (ensemble.id, name, configuration_id, series.source), series.values
        standing = [x.value for x in earlier.get(key, ()) if not x.is_retracted]
        if is_amended and standing and _CORRELATORS.same(standing[-1], values):
            del earlier[key]
        # A refusal names the line of the first value that differs.
        t = _first_difference(values, offered.setdefault(key, values))
        if t is None and standing:
            t = _first_difference(values, standing[-1])
        what = f"{name} of {series.title}" if t is None else f"{name}[{series.first + t}] of {series.title}"
        rest = *shared, values, series.first, series.x0, series.attributes or None
        rows.append(Incoming(key, values, rest, series.place_of(t or 0), what))
    by_key = {row.key: series for row, (_, series) in zip(rows, joined, strict=True)}
    new = [row.key for _, row in store.add(_CORRELATORS, rows, earlier)]
    removed = set(store.session.scalars(select(Configuration.id).where(Configuration.removed)))
    _refuse_copies(name, [by_key[key] for key in new if key[2] not in removed], copies)


def _earlier(
    store: Store, ensemble: Ensemble, name: str, configurations: list[int]
) -> dict[Key, list[Earlier]]:
    model: Any = ImportedCorrelator
    own = model.ensemble_id == ensemble.id, model.name == name, among(model.configuration_id, configurations)
    query = select(model.id, cast(model.points, Text)).where(*own).execution_options(yield_per=2000)
    points = {key: array("d", decode(text)) for key, text in store.session.execute(query)}
    return store.earlier(_CORRELATORS, model.id, *own, points=points)


def _refuse_copies(name: str, new: Sequence[Series], copies: Copies) -> None:
    for series in new:
        copies.add(series)
    for series in new:
        if original := copies.original_of(series):
            raise CstardbError(
                f"{series.place}: {name} of {title_of(series.origin)} has the same values as that of "
                f"{original.title} in {original.place}, so it would count twice; nothing was stored. Leave the copy "
                "out, or first withdraw the other with `cstardb retract correlator`"
            )
