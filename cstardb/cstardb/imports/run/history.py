"""Stores what a simulation recorded for each trajectory."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import select

from cstardb.ensembles.standing.supplies import history_rows
from cstardb.errors import CstardbError
from cstardb.imports.configurations import StoredReplica
from cstardb.imports.openqcd.measurements import RunData
from cstardb.imports.store import Store
from cstardb.storage import bulk_rows, models

Rows = Mapping[tuple[Any, ...], tuple[Any, ...]]


def store_history(store: Store, replica: StoredReplica, data: RunData) -> None:
    last = data.last_safe_trajectory or float("inf")
    steps = {(number,): tuple(step) for number, step in data.history.items() if number <= last}
    if waiting := len(data.history) - len(steps):
        store.journal.warn(
            f"the last {waiting} trajectories of {replica.name} wait for the next configuration, "
            "since a restart would repeat them"
        )
    added = _append(
        store, replica, models.Trajectory, "number", "delta_h accepted plaquette_su3 plaquette_u1", steps
    )
    store.count("trajectories", len(added), len(steps))
    for flow in (x.file for x in data.flows if x.labels == "trajectory"):
        points = {
            (label, flow.group, t): values
            for position, label in enumerate(flow.labels)
            if label <= last
            for t, values in zip(flow.times, flow.points(position), strict=True)
        }
        added = _append(
            store,
            replica,
            models.TrajectoryFlow,
            "number gauge_group t",
            "e_clover e_plaquette charge",
            points,
        )
        store.count("flows of trajectories", len({key[0] for key in added}), len({key[0] for key in points}))


def _append(store: Store, replica: StoredReplica, model: Any, key: str, rest: str, rows: Rows) -> Rows:
    """A history is never changed, not even by --again: other trajectories are another chain."""
    size, columns = len(key.split()), [getattr(model, name) for name in f"{key} {rest}".split()]
    known = {
        row[:size]: row[size:]
        for row in store.session.execute(select(*columns).filter_by(replica_id=replica.id))
    }
    for own, values in rows.items():
        if known.get(own, values) != values:
            raise CstardbError(
                f"the record of trajectory {own[0]} of {replica.name} differs from the one imported before; "
                "nothing was stored. A run that was redone needs another name or another ensemble"
            )
    for number, *group in (own[:2] for own in rows):
        store.supply.add(replica.id, history_rows(model.__tablename__, *group), [number])
    new = {own: values for own, values in rows.items() if own not in known}
    complete = ((replica.id, store.activity_id, *own, *values) for own, values in new.items())
    bulk_rows.insert_rows(store.session, model, f"replica_id activity_id {key} {rest}", complete)
    return new
