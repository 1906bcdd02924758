"""The one way into the catalogue for the series of a correlator, from any file, array or program."""

import math
from array import array
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

from msgspec.json import decode
from sqlalchemy import Text, cast, select
from sqlalchemy.orm import Session

from cstardb.ensembles.registration import ContradictionError
from cstardb.errors import CstardbError
from cstardb.imports.correlators.checks import judge
from cstardb.imports.correlators.copies import Copies
from cstardb.imports.correlators.series import DUPLICATE_ADVICE, Reading, Series, joint_label, title_of
from cstardb.imports.correlators.statement import Statement
from cstardb.imports.store import Earlier, Incoming, Kind, Store
from cstardb.imports.table.cells import SAME
from cstardb.storage.bulk_rows import among
from cstardb.storage.models import Configuration, Ensemble, ImportedCorrelator, Replica, Result
from cstardb.storage.models.views import current_imported_correlator
from cstardb.text.value_checks import NAME

_Key = tuple[Hashable, ...]


class Description(NamedTuple):
    """What holds for a whole named correlator."""

    symmetry: str
    flavours: tuple[str, ...]
    labels: dict[str, str]
    times: range


class Known(NamedTuple):
    """What the catalogue has of a correlator."""

    peers: Sequence[Series]
    """New series must fit these."""
    copies: Copies
    """New series must not repeat these. They are added."""
    description: Description | None = None
    """New series inherit it, as far as nothing else is stated."""


def store_correlator(
    store: Store,
    ensemble: Ensemble,
    series: Sequence[Series],
    reading: Reading,
    statement: Statement,
    known: Known,
) -> Description:
    """Shifts, checks and stores them. Each must know its configuration, and they come in the order of their chains."""
    statement.times.apply(series, reading, ensemble.simulation.lattice)
    for own in series:
        if own.source:
            NAME.check(f"{own.place}: the label of a source", own.source)
        own.source = joint_label(statement.source, own.source)
    description = _settle(series, reading, statement, known)
    is_amended = known.description not in (None, description)
    new = _add_rows(store, ensemble, reading.name, series, description, is_amended)
    removed = set(store.session.scalars(select(Configuration.id).where(Configuration.removed)))
    _refuse_copies(reading.name, [own for own in new if own.configuration_id not in removed], known.copies)
    return description


def _settle(series: Sequence[Series], reading: Reading, statement: Statement, known: Known) -> Description:
    """Only a new correlator's symmetry is read from its data."""
    before, given = known.description, statement.symmetry
    # What was found before all rows are replaced by shifted ones says nothing of those.
    if before and not (before.symmetry == "none" and not known.peers and any(own.x0 for own in series)):
        given = given or before.symmetry
    symmetry = judge(known.peers, series, given, statement.times.wrap, reading)
    if given is None and reading.has_recipe:
        reading.journal.warn(
            f"the symmetry of {reading.name} about T/2 is judged from its data; `symmetry` in the recipe states it"
        )
    elif given is None:
        found = "neither even nor odd" if symmetry == "none" else symmetry
        reading.journal.warn(
            f"the data of {reading.name} look {found} about T/2, so its symmetry is taken to be {symmetry}; "
            "--symmetry with --again changes that"
        )
    flavours, labels = (before.flavours, before.labels) if before else ((), {})
    return Description(symmetry, statement.flavours or flavours, labels | statement.labels, series[0].times)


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


def _add_rows(
    store: Store,
    ensemble: Ensemble,
    name: str,
    series: Sequence[Series],
    description: Description,
    is_amended: bool,
) -> list[Series]:
    """Gives the new ones. The rows keep the description, so if that is amended, known values are stored anew."""
    ids = {flavour.name: flavour.id for flavour in ensemble.flavours}
    pair = tuple(ids[flavour] for flavour in description.flavours) or (None, None)
    shared = description.symmetry, *pair, description.labels
    earlier, rows = _earlier(store, ensemble, name, sorted({own.configuration_id for own in series})), []
    offered: dict[_Key, Series] = {}
    for own in series:
        key, values = (ensemble.id, name, own.configuration_id, own.source), own.values
        standing = [x.value for x in earlier.get(key, ()) if not x.is_retracted]
        if is_amended and standing and _CORRELATORS.same(standing[-1], values):
            del earlier[key]
        # A refusal names the line of the first value that differs.
        t = _first_difference(values, offered.setdefault(key, own).values)
        if t is None and standing:
            t = _first_difference(values, standing[-1])
        what = f"{name} of {own.title}" if t is None else f"{name}[{own.first + t}] of {own.title}"
        rest = *shared, values, own.first, own.x0, own.attributes or None
        rows.append(Incoming(key, values, rest, own.place_of(t or 0), what))
    return [offered[row.key] for _, row in store.add(_CORRELATORS, rows, earlier)]


def _earlier(
    store: Store, ensemble: Ensemble, name: str, configurations: list[int]
) -> dict[_Key, list[Earlier]]:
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
