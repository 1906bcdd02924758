"""Joins each series to its configuration, and stores those that are new."""

import math
from array import array
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from msgspec.json import decode
from sqlalchemy import Text, cast, or_, select

from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.selection import all_configurations, describe
from cstardb.errors import CstardbError
from cstardb.imports.configurations import Mention, store_replica
from cstardb.imports.correlators.description import Description
from cstardb.imports.correlators.series import Series
from cstardb.imports.correlators.tables import DUPLICATE_ADVICE
from cstardb.imports.store import Earlier, Incoming, Kind, Store
from cstardb.imports.table.rounding import SAME
from cstardb.storage.activities import IMPORT_CORRELATORS
from cstardb.storage.bulk_rows import among
from cstardb.storage.models import Activity, Configuration, Ensemble, GaugeField, ImportedCorrelator

Key = tuple[Hashable, ...]


def _first_difference(first: Sequence[float], second: Sequence[float]) -> int | None:
    pairs = () if first == second else zip(first, second, strict=False)
    return next((t for t, (a, b) in enumerate(pairs) if not math.isclose(a, b, rel_tol=SAME)), None)


_CORRELATORS = Kind(
    "correlators",
    ImportedCorrelator,
    "ensemble_id name configuration_id source",
    "symmetry first_flavour_id second_flavour_id labels points",
    "compared",
    same=lambda a, b: len(a) == len(b) and _first_difference(a, b) is None,
    advice=DUPLICATE_ADVICE,
)


def find_configurations(
    store: Store, ensemble: Ensemble, groups: Mapping[str, Sequence[Series]]
) -> list[int]:
    """The id for each series, replica after replica."""
    known = all_configurations(store.session, ensemble)
    numbers, replicas = {(c.replica, c.number) for c in known}, dict.fromkeys(c.replica for c in known)
    unknown = next(
        ((name, x) for name, own in groups.items() for x in own if (name, x.number) not in numbers), None
    )
    if unknown and _has_registered_configurations(store, ensemble):
        name, series = unknown
        if name not in replicas:
            raise CstardbError(
                f"{series.place}: {ensemble.name} has no replica {name}; it has {', '.join(replicas)}"
            )
        raise CstardbError(
            f"{series.place}: {ensemble.name} has no configuration {series.number} in replica {name}; it has "
            f"{describe(c for c in known if c.replica == name)[:200]}"
        )
    ids = []
    for name, own in groups.items():
        mentions = dict.fromkeys((series.number for series in own), Mention())
        replica = store_replica(store, ensemble.simulation, name, mentions)
        ids += [replica.configurations[series.number].id for series in own]
    return ids


def _has_registered_configurations(store: Store, ensemble: Ensemble) -> bool:
    """Those that only earlier correlators have named are no list to check against."""
    query = (
        select(Configuration.id)
        .join(GaugeField)
        .join(Activity, Activity.id == Configuration.activity_id)
        .where(Configuration.id.in_(configurations_of(ensemble)))
        .where(or_(Activity.kind != IMPORT_CORRELATORS, GaugeField.sha256.is_not(None)))
    )
    return store.session.scalar(query.limit(1)) is not None


def store_series(
    store: Store,
    ensemble: Ensemble,
    name: str,
    joined: Sequence[tuple[int, Series]],
    description: Description,
    is_amended: bool,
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
        what = f"{name} of {series.title}" if t is None else f"{name}[{t}] of {series.title}"
        rows.append(Incoming(key, values, (*shared, values), series.place_of(t or 0), what))
    _warn_of_copies(store, [row for _, row in store.add(_CORRELATORS, rows, earlier)], earlier)


def _earlier(
    store: Store, ensemble: Ensemble, name: str, configurations: list[int]
) -> dict[Key, list[Earlier]]:
    model: Any = ImportedCorrelator
    own = model.ensemble_id == ensemble.id, model.name == name, among(model.configuration_id, configurations)
    query = select(model.id, cast(model.points, Text)).where(*own).execution_options(yield_per=2000)
    points = {key: array("d", decode(text)) for key, text in store.session.execute(query)}
    return store.earlier(_CORRELATORS, model.id, *own, points=points)


def _warn_of_copies(store: Store, new: Sequence[Incoming], earlier: Mapping[Key, Sequence[Earlier]]) -> None:
    """One file that is imported under two labels would count twice in the average."""
    replaced = {row.key for row in new}
    sources = {
        (key[2], hash(versions[-1].value.tobytes())): key[3]
        for key, versions in earlier.items()
        if key not in replaced and not versions[-1].is_retracted
    }
    for row in new:
        other = sources.setdefault((row.key[2], hash(row.value.tobytes())), row.key[3])
        if other != row.key[3]:
            twin = f"source {other}" if other else "the source without a label"
            store.journal.warn(f"{row.place}: {row.what} has the same values as {twin}, so they count twice")
            return
