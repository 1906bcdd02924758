"""Stores a table's observables. Columns that only repeat what is known of the configurations are left out."""

import math
import shlex
from collections.abc import Sequence

from sqlalchemy import select

from cstardb.analysis.names import looks_like_weight, replaced_on_request
from cstardb.ensembles.definition import replicas_of
from cstardb.ensembles.selection import all_configurations, by_replica, configurations_of, describe
from cstardb.errors import CstardbError
from cstardb.imports.store import Earlier, Incoming, Kind
from cstardb.imports.table.cells import SAME, Rounding
from cstardb.imports.table.entries import THERMALISED, Table
from cstardb.imports.table.rows import Rows, Value
from cstardb.storage.models import Measurement, ThermalisationCut

MEASUREMENTS = Kind(
    "measurements", Measurement, "configuration_id name", "value", "compared",
    lambda a, b: math.isclose(a, b, rel_tol=SAME),
)  # fmt: skip


def store_observables(rows: Rows) -> None:
    for name in rows.table.observables:
        values = list(rows.column(name))
        if name == THERMALISED and {value.number for value in values} <= {0, 1}:
            _follow_cuts(rows, values)
        elif values:
            _store(rows, name, values)


def _store(rows: Rows, name: str, values: list[Value]) -> None:
    own = (
        Measurement.name == name,
        Measurement.configuration_id.in_(configurations_of(rows.ensemble, with_removed=True)),
    )
    earlier = rows.store.earlier(MEASUREMENTS, Measurement.value, *own)
    is_observable = any(not x.is_retracted for versions in earlier.values() for x in versions)
    if not is_observable and _repeats_the_configurations(rows, name, values):
        return
    if not is_observable and looks_like_weight(name) and name not in rows.table.only_observables:
        raise _would_enter_no_weight(rows.table)
    rounding = rows.rounding(name) if earlier and rows.may_be_copy(name) else None
    incoming = []
    for stored, number, *names in values:
        if rounding:
            number = _unrounded(number, earlier.get((stored.id, name), ()), rounding)
        incoming.append(Incoming((stored.id, name), number, (number,), *names))
    if name in rows.table.replacing and name not in replaced_on_request(rows.store.session, rows.ensemble):
        # A request is known by the rows that it has stored, so known values are stored anew.
        for row in incoming:
            standing = [x for x in earlier.get(row.key, ()) if not x.is_retracted]
            if standing and MEASUREMENTS.same(standing[-1].value, row.value):
                del earlier[row.key]
    rows.store.add(MEASUREMENTS, incoming, earlier)


def _would_enter_no_weight(table: Table) -> CstardbError:
    like = [x for x in table.observables if looks_like_weight(x) and x not in table.only_observables]
    names, noun = shlex.quote(",".join(like)), "columns" if len(like) > 1 else "column"
    return CstardbError(
        f"{table.place}: the {noun} {', '.join(like)} would enter no weight. Name the factors "
        "whose product is the weight with --weight A,B, or call its natural logarithm `ln_w`. For columns that "
        f"are no part of it, give --observable {names} or --ignore {names}"
    )


def _repeats_the_configurations(rows: Rows, name: str, values: list[Value]) -> bool:
    """All or nothing, since a part of a column could replace the whole of a built-in observable."""
    if name == "trajectory":
        return all(value.number == value.configuration.trajectory for value in values)
    if name not in ("plaquette_su3", "plaquette_u1"):
        return False
    rounding = rows.rounding(name)
    known = ((value.number, getattr(value.configuration, name)) for value in values)
    return all(exact is not None and rounding.allows(number, exact) for number, exact in known)


def _unrounded(number: float, earlier: Sequence[Earlier], rounding: Rounding) -> float:
    fitting = [x.value for x in earlier if rounding.allows(number, x.value)]
    return number if number in fitting or not fitting else float(fitting[-1])


def _follow_cuts(rows: Rows, values: list[Value]) -> None:
    given = {value.configuration.id: bool(value.number) for value in values}
    for replica, own in by_replica(all_configurations(rows.store.session, rows.ensemble)).items():
        if early := [c.number for c in own if given.get(c.configuration_id) is False]:
            _cut_if_uncut(rows, replica, max(early), [c.number for c in own if given.get(c.configuration_id)])
    everything = all_configurations(rows.store.session, rows.ensemble)
    if other := [c for c in everything if given.get(c.configuration_id, c.thermalised) != c.thermalised]:
        rows.warn(
            f"the column {THERMALISED} is not stored, and differs from the cuts of {rows.ensemble.name} on "
            f"configurations {describe(other)}; `cstardb ensemble cut` sets them"
        )


def _cut_if_uncut(rows: Rows, name: str, last_early: int, thermalised: list[int]) -> None:
    """A cut that someone has set, or taken away, holds against the table."""
    session = rows.store.session
    replica = session.scalars(replicas_of(rows.ensemble.simulation_id).filter_by(name=name)).one()
    if session.scalar(select(ThermalisationCut.id).filter_by(replica_id=replica.id).limit(1)):
        return
    if (first := min(thermalised, default=last_early + 1)) < last_early:
        raise CstardbError(
            f"{rows.table.place}: configuration {last_early} of {name} is not thermalised although {first} is, which "
            f"no cut can express. Give --ignore {THERMALISED}, and take it out with `cstardb config remove`"
        )
    session.add(
        ThermalisationCut(replica_id=replica.id, first_number=first, activity_id=rows.store.activity_id)
    )
    session.flush()
    rows.store.count("cuts", 1, 1)
